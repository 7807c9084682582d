"""What the user says about single height sources, as FILE=VALUE."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from data_catalog.readers.text.numbers import as_number
from models.errors import InputError

POSITIVE_RANGE = (1e-4, 1e4)  # of an accuracy in metres, or a weight
# Tiles are one source only if they agree in these.
OF_A_SOURCE = ("kind", "accuracy", "weight", "ground_classes", "nodata")


@dataclass(frozen=True)
class SourceOptions:
    """What the user says about the inputs. Each entry is FILE=VALUE, or a plain value for all."""

    source_crs: Sequence[str] = ()
    height_unit: Sequence[str] = ()
    kind: Sequence[str] = ()
    accuracy: Sequence[str] = ()
    weight: Sequence[str] = ()
    quality: Sequence[str] = ()
    others: Sequence[Path] = ()  # inputs that are no sources, but may be named
    ground_classes: Sequence[str] = ()
    nodata: Sequence[str] = ()
    unpack_in: Path | None = None  # the folder for the content of archives, which else are refused
    # For each file that has been found, the folder or archive that the user gave.
    found_in: dict[Path, Path] = field(default_factory=dict)

    def of(self, option: str, path: Path) -> str | None:
        """An option's value for a file: the one that names it or its folder, or the plain one."""
        entries = [entry.rpartition("=") for entry in getattr(self, option)]
        named = [value for file, _, value in entries if file and self._refers_to(file, path)]
        plain = [value for file, _, value in entries if not file]
        return next(iter(named or plain), None)

    def positive(self, option: str, path: Path) -> float | None:
        """The same, as a positive number."""
        text = self.of(option, path)
        if text is None:
            return None
        if re.fullmatch(r"\d*[.,]?\d+", text.strip()):
            value = float(text.replace(",", "."))
            if POSITIVE_RANGE[0] <= value <= POSITIVE_RANGE[1]:
                return value
        cure = f"Write it like {path.name}=0.5"
        raise InputError(_flag(option), f"{text!r} is not a positive number", cure)

    def choice(self, option: str, path: Path, choices: Sequence[str]) -> str | None:
        """The same, as one of `choices`, which are in lower case."""
        text = self.of(option, path)
        if text is None:
            return None
        if text.casefold() not in choices:
            cure = f"Write it like {path.name}={choices[0]}, with one of: {', '.join(choices)}."
            raise InputError(_flag(option), f"{text!r} is not a known value", cure)
        return text.casefold()

    def numbers(self, option: str, path: Path, example: str) -> tuple[float, ...] | None:
        """The same, as numbers between commas. "none" gives no numbers."""
        text = self.of(option, path)
        if text is None:
            return None
        if text.strip().casefold() == "none":
            return ()
        numbers = tuple(as_number(part) for part in text.split(","))
        if not all(map(math.isfinite, numbers)):
            cure = f"Write it like {path.name}={example}, or none."
            raise InputError(_flag(option), f"{text!r} is not a list of numbers", cure)
        return numbers

    def classes(self, path: Path) -> tuple[int, ...] | None:
        """The ground classes that are named for a file."""
        numbers = self.numbers("ground_classes", path, example="2,9")
        if numbers and not set(numbers) <= set(range(256)):
            cause = "a LAS class is a whole number from 0 to 255"
            raise InputError("--ground-classes", cause, f"Write it like {path.name}=2,9.")
        return None if numbers is None else tuple(map(int, numbers))

    def check_names(self, paths: Sequence[Path], notes: list[str]) -> None:
        """Raises InputError if an entry names no input, and notes those that cannot act.

        `paths` are the files of the sources.
        """
        for option in ("height_unit", "quality", *OF_A_SOURCE):
            entries = [entry.rpartition("=") for entry in getattr(self, option)]
            for file, count in Counter(file for file, _, _ in entries).items():
                if count > 1:
                    subject = f" for {file}" if file else ""
                    notes.append(f"{_flag(option)} was given twice{subject}. The first counts.")
                if not file or any(self._refers_to(file, path) for path in paths):
                    continue
                if not any(self._refers_to(file, path) for path in self.others):
                    cure = f"Name one of them, such as {paths[0].name}."
                    raise InputError(_flag(option), f"no input is called {file}", cure)
                if option != "height_unit":
                    notes.append(f"{_flag(option)} has no effect on {file}, which is no source.")

    def _refers_to(self, text: str, path: Path) -> bool:
        """Whether `text` is the name or path of this file, or of its folder or archive."""
        places = (path, path.parent, self.found_in.get(path, path))
        if any(text == place.name for place in places):
            return True
        return Path(text).resolve() in (path.resolve().parent, *map(Path.resolve, places))


def _flag(option: str) -> str:
    return "--" + option.replace("_", "-")
