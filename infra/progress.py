"""Progress of long steps. Tasks report it; whoever started the run decides whether and how it is shown."""

import itertools
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

LOG_EVERY_S = 20
Listener = Callable[[str, int, int | None], None]  # the label, pieces done, and pieces in all
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
_console: ContextVar[Console | None] = ContextVar("console", default=None)


@contextmanager
def shown(enabled: bool = True) -> Iterator[None]:
    token = _console.set(Console(stderr=True, highlight=False, markup=False) if enabled else None)
    try:
        yield
    finally:
        _console.reset(token)


@contextmanager
def heard_by(listener: Listener) -> Iterator[None]:
    """Besides whoever listens already."""
    listeners = [*filter(None, [_listener.get()]), listener]

    def tell_all(label: str, done: int, total: int | None) -> None:
        for own in listeners:
            own(label, done, total)

    token = _listener.set(tell_all)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def unseen() -> Iterator[None]:
    """For work beside that which is shown. A log file still gets its lines, since those do not overwrite each other."""
    console = _console.get()
    tokens = _listener.set(None), _console.set(None if console and console.is_terminal else console)
    try:
        yield
    finally:
        _listener.reset(tokens[0])
        _console.reset(tokens[1])


@contextmanager
def step(label: str, total: int | None = None) -> Iterator[Callable[[], None]]:
    """Yields a function to call after each piece."""
    listener, done = _listener.get() or (lambda *_: None), itertools.count(1)
    if total != 0:
        listener(label, 0, total)
    with _on_console(label, total) as show:

        def advance() -> None:
            show()
            listener(label, next(done), total)

        yield advance


@contextmanager
def _on_console(label: str, total: int | None) -> Iterator[Callable[[], None]]:
    """A terminal gets a bar, and a log file a line now and then."""
    console = _console.get()
    if console is None or total == 0:
        yield lambda: None
    elif console.is_terminal:
        count = [BarColumn(), MofNCompleteColumn()] if total else []
        columns = SpinnerColumn(finished_text="✓"), TextColumn("{task.description:<26}", markup=False), *count
        with Progress(*columns, TimeElapsedColumn(), console=console) as bar:
            task = bar.add_task(label, total=total)
            yield lambda: bar.advance(task)
            bar.update(task, total=total or 1, completed=total or 1)
    else:
        console.print(label)
        done, last = 0, time.monotonic()

        def advance() -> None:
            nonlocal done, last
            done += 1
            if time.monotonic() - last > LOG_EVERY_S:
                console.print(f"{label}: {done} of {total}")
                last = time.monotonic()

        yield advance
