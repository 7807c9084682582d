"""The `--out` of a command that writes one file."""

import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path

from data_catalog.cache.store import atomic
from data_catalog.writers.output_folder import OutputFolder, foreign_file
from models.errors import InputError


@dataclass(frozen=True)
class FileOutput:
    """The file, and a hidden folder beside it that holds the work until it is done."""

    path: Path
    folder: OutputFolder  # for `work`, `cached` and `scratch`

    @classmethod
    def checked(
        cls,
        path: Path,
        suffixes: Sequence[str],
        inputs: Iterable[Path],
        is_ours: Callable[[Path], bool],
    ) -> "FileOutput":
        """Raises an InputError unless the file can be written. Leaves no trace.

        Args:
            path: As the user gave it.
            suffixes: Those that it may have, the usual one first.
            inputs: The run's input files, none of which may be replaced.
            is_ours: Whether an earlier run wrote a file that is there. Only then is it replaced.
        """
        if path.suffix.lower() not in suffixes or path.is_dir():
            cure = f"Give a name such as {path.stem}{suffixes[0]} to --out."
            raise InputError(path, f"the output must be a {' or '.join(suffixes)} file", cure)
        output = cls(path, cls.work_folder(path))
        OutputFolder(path.parent).check([])
        if path.exists() and any(path.samefile(other) for other in inputs):
            raise InputError(path, "it is also an input", "Choose another --out.")
        output.check_beside(path.suffix, is_ours)
        return output

    @staticmethod
    def work_folder(path: Path) -> OutputFolder:
        """The hidden folder that belongs to this file."""
        return OutputFolder(path.parent / f".{path.name}.work")

    def beside(self, suffix: str) -> Path:
        """The file of the same name with another ending."""
        return self.path.with_name(self.path.stem + suffix)

    def check_beside(self, suffix: str, is_ours: Callable[[Path], bool]) -> None:
        """Raises an InputError if the file `beside` it is someone else's."""
        path = self.beside(suffix)
        if path.is_dir() or (path.exists() and path.stat().st_size and not is_ours(path)):
            raise foreign_file(path)

    def writing(self, suffix: str | None = None) -> AbstractContextManager[Path]:
        """Yields a temporary path that is renamed to the file, or to the one `beside` it."""
        return atomic(self.beside(suffix) if suffix else self.path, self.folder.scratch)

    @contextmanager
    def working(self) -> Iterator[None]:
        """Locks the work folder and removes it at the end. After a failure it stays, to resume."""
        try:
            with self.folder.locked():
                yield
        except InputError:
            shutil.rmtree(self.folder.root, ignore_errors=True)
            raise
        shutil.rmtree(self.folder.root, ignore_errors=True)
