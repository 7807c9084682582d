"""Which CRS an input is in, when the file and the user may both have a say."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import pyproj

from models.errors import InputError


def parse_crs(text: str, flag: str) -> pyproj.CRS:
    try:
        return pyproj.CRS(text)
    except pyproj.exceptions.CRSError:
        raise InputError(flag, f"{text!r} is not a known CRS", "Give a code such as EPSG:25832.") from None


class StatedCrs:
    """The values of `--source-crs`: a CRS for files that lack one, or FILE=CRS for one that misstates it."""

    def __init__(self, entries: Sequence[str] = ()) -> None:
        self._default: str | None = None
        self._by_file: dict[str, str] = {}
        self._used: set[str | None] = set()
        for entry in entries:
            file, mark, text = entry.partition("=")
            if mark and not file.lstrip().startswith("+") and "[" not in file.partition('"')[0][-8:]:
                self._by_file[file] = parse_crs(text, "--source-crs").to_wkt()
            else:
                self._default = parse_crs(entry, "--source-crs").to_wkt()

    def find(self, path: Path, declared: object) -> str | None:
        for file, crs in self._by_file.items():
            if file == path.name or Path(file).resolve() == path.resolve():
                self._used.add(file)
                return crs
        if declared:
            own = pyproj.CRS(declared)
            if (own.is_projected or own.is_geographic) and not own.name.lower().startswith("undefined"):
                return own.to_wkt()
        self._used.add(None)
        return self._default

    def of(self, path: Path, declared: object) -> str:
        if crs := self.find(path, declared):
            return crs
        cure = "Name it with --source-crs, such as --source-crs EPSG:25832."
        raise InputError(path, "it has no coordinate reference system (CRS)", cure)

    def overrule(self, *groups: Mapping[Path, str | None]) -> list[Path]:
        """With no file lacking a CRS, the plain one must be meant for files that misstate theirs.

        Those are taken to be the ones that differ from it, in the first group that has any.
        """
        for group in groups if self.default_unused and self._default else ():
            if wrong := [path for path, crs in group.items() if crs and not pyproj.CRS(crs).equals(str(self._default))]:
                self._by_file |= dict.fromkeys(map(str, wrong), str(self._default))
                self._used.add(None)
                return wrong
        return []

    def unused(self) -> list[str]:
        """The files that were named and never met."""
        return [file for file in self._by_file if file not in self._used]

    @property
    def default_unused(self) -> bool:
        return self._default is not None and None not in self._used
