"""Point clouds as text of any size: the first lines give the layout, and the rest is streamed."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas

from data_catalog.cache.fingerprints import file_stamp
from data_catalog.readers.heights.height_file import BATCH_POINTS, HeightFile, PointBatch
from data_catalog.readers.heights.text_columns import AXES, CURE, TextColumns, name_columns
from data_catalog.readers.text.cells import Row, filled_width
from data_catalog.readers.text.height_headings import height_columns
from data_catalog.readers.text.numbers import as_number, is_number, parse_number
from data_catalog.readers.text.table_layout import (
    COORDINATE_SPELLINGS,
    SPREADSHEET_ERROR,
    TableLayout,
    find_layout,
)
from data_catalog.readers.text.text import encoding_of
from models.errors import InputError
from models.geometry.frame import LONGITUDE_LATITUDE
from models.geometry.grid import bounds_of
from models.terrain.inputs.lattice import lattice_steps

SPELLINGS = COORDINATE_SPELLINGS | {"classification": ("classification", "class", "klasse")}
NODATA_WORDS = ("nan", "na", "null")
HEAD_BYTES = 2**18  # from which the layout and the columns are found
# The extent is estimated from the head, and from this many short pieces of the rest.
PROBES = 200
PROBE_BYTES = 2048


class NoPointsError(InputError):
    """A text holds no points, as the licence or the description beside the tiles does."""


@dataclass(frozen=True, kw_only=True)
class TextCloud(HeightFile):
    """A text table of points, each with x, y, z and any further columns."""

    encoding: str
    layout: TableLayout
    columns: TextColumns
    steps: tuple[float, float] | None  # in x and y, if the points are the cells of a raster
    is_north_first: bool = False  # against what its header says, or the usual order

    @classmethod
    def open(cls, path: Path, quality: str | None = None) -> "TextCloud":
        """Reads a sample of the file. `quality` is a column's name, or its number from 1."""
        size = path.stat().st_size
        with path.open("rb") as file:
            head = file.read(HEAD_BYTES)
        encoding = encoding_of(head)
        lines = _lines(head, encoding)
        if size > len(head):
            lines.pop()  # which is cut off
        layout = find_layout(lines, SPELLINGS, height_columns)
        sample = layout.sample(lines)
        if not sample:
            raise NoPointsError(path, "it holds no points", CURE)
        columns = name_columns(path, layout, sample)
        if quality:
            quality = _quality_column(path, columns.names, quality)
        likely_count = len(sample) * size / len(head)
        sample += [cells for _, cells in layout.rows(_probe_lines(path, encoding, size), 0)]
        positions, heights = _coordinates(sample, columns.names)
        if not len(positions):
            raise NoPointsError(path, "it holds no points", CURE)
        is_classified = "classification" in columns.names
        return cls(
            path=path,
            stamp=file_stamp(path),
            count=len(lines) * math.ceil(size / len(head)),
            own_bounds=bounds_of(positions),
            crs=LONGITUDE_LATITUDE if columns.in_degrees else None,
            height_unit=columns.height_unit,
            quality=quality,
            encoding=encoding,
            layout=layout,
            columns=columns,
            steps=None if is_classified else lattice_steps(positions, heights, likely_count),
        )

    @property
    def names(self) -> tuple[str, ...]:
        """Of all columns, among them x, y and z."""
        return self.columns.names

    @property
    def metres_per_height(self) -> float:
        """Depths under such a heading are negated as they are read, and not again by their CRS."""
        unit = super().metres_per_height
        return abs(unit) if self.columns.is_depth else unit

    @property
    def pixel_sides(self) -> tuple[complex, complex] | None:
        return (self.steps[0], 1j * self.steps[1]) if self.steps else None

    def with_north_first(self) -> "TextCloud":
        """The same file, with its x read as y and its y as x."""
        west, south, east, north = self.own_bounds
        return replace(
            self,
            own_bounds=(south, west, north, east),
            columns=self.columns.swapped(),
            steps=self.steps and self.steps[::-1],
            is_north_first=True,
        )

    def notes(self) -> list[str]:
        """Sentences on how its columns were read, with "{name}" for the file's."""
        notes = []
        x, y, z = (self.names.index(axis) + 1 for axis in AXES)
        if self.is_north_first:
            notes.append("Only north before east puts {name} in place, so it was read that way.")
        elif len(self.names) > len(AXES) and not {"x", "longitude"} & set(self.layout.columns):
            notes.append(
                f"No header names the columns of {{name}}, so {x}, {y} and {z} were taken as "
                "east, north and height."
            )
        if self.columns.is_positive_down:
            notes.append("The depths in {name} were read as heights below 0.")
        elif self.columns.is_depth:
            notes.append("The depths in {name} are negative, so they were read as heights.")
        return notes

    def tables(self) -> Iterator[pandas.DataFrame]:
        """The rows in batches, with all columns as floats. What is no number becomes NaN.

        z is positive up.
        """
        with self.path.open(encoding=self.encoding, errors="replace") as file:
            body = itertools.islice(file, len(self.layout.titles), None)
            first_number = len(self.layout.titles) + 1
            while lines := list(itertools.islice(body, BATCH_POINTS // 2)):
                table = self._parse_plain(lines)
                if table is None:
                    table = self._parse_by_row(lines, first_number)
                if self.columns.is_positive_down:
                    table["z"] = -table["z"]
                yield table
                first_number += len(lines)

    def read_part(self, part: int) -> Iterator[PointBatch]:
        first = 0
        for table in self.tables():
            columns = {name: table[name].to_numpy() for name in table}
            classes = columns.get("classification")
            yield PointBatch(
                first,
                columns["x"] + 1j * columns["y"],
                columns["z"],
                classes=None if classes is None else np.nan_to_num(classes),
                quality=columns.get(self.quality),
            )
            first += len(table)

    def _parse_plain(self, lines: list[str]) -> pandas.DataFrame | None:
        """The fast way, which gives None unless every line is plain numbers."""
        if self.layout.hash_names:  # NumPy would take those points for comments
            return None
        separator = self.layout.separator
        if separator != "," and "," in lines[0]:
            lines = [line.replace(",", ".") for line in lines]
        delimiter = None if separator == " " else separator
        try:
            values = np.loadtxt(lines, delimiter=delimiter, ndmin=2, quotechar='"')
        except ValueError:
            return None
        # NumPy passes over a row that begins with #REF!, as if it were a comment.
        has_error = len(values) < len(lines) and any(map(SPREADSHEET_ERROR.match, lines))
        if has_error or values.shape[1] != len(self.names):
            return None
        table = pandas.DataFrame(values, columns=self.names)
        return table if np.isfinite(table[["x", "y"]].to_numpy()).all() else None

    def _parse_by_row(self, lines: list[str], first_number: int) -> pandas.DataFrame:
        rows = []
        for number, cells in self.layout.rows(lines, first_number):
            where = f"{self.path}, line {number}"
            width = filled_width(cells)
            if width != len(self.names) and not self._differs_in_code_only(cells[:width]):
                cause = f"it has {width} cells, and other lines {len(self.names)}"
                raise InputError(where, cause, CURE)
            named = zip(self.names, itertools.chain(cells, itertools.repeat("")), strict=False)
            rows.append([_cell_value(cell, where, name) for name, cell in named])
        return pandas.DataFrame(rows, columns=self.names, dtype=float)

    def _differs_in_code_only(self, cells: Row) -> bool:
        """Whether a row is short or long just because its code is missing or has more words."""
        is_short = len(cells) < len(self.names)
        has_separator = self.layout.separator != " "
        if is_short and has_separator:
            return True
        free = self.columns.first_free
        used = (*AXES, "classification", self.quality)
        last_used = max(k for k, name in enumerate(self.names) if name in used)
        if last_used >= min(free, len(cells)) or not self.columns.are_in_place(cells):
            return False
        if is_short:
            return len(cells) >= free or self.names.index("z") in self.columns.decimals
        return not all(map(is_number, cells[free : free + 1] if has_separator else cells[free:]))


def _cell_value(cell: str, where: str, column: str) -> float:
    """A position must be a number, a height may be marked as nodata, and others are free."""
    value = as_number(cell)
    if math.isfinite(value):
        return value
    if column in ("x", "y") or (column == "z" and cell.casefold() not in NODATA_WORDS):
        return parse_number(cell, where, column)
    return math.nan


def _lines(content: bytes, encoding: str) -> list[str]:
    return re.split(r"\r\n|\r|\n", content.decode(encoding, "replace"))


def _probe_lines(path: Path, encoding: str, size: int) -> list[str]:
    """Whole lines from all over the file after its head."""
    lines: list[str] = []
    if size > HEAD_BYTES:
        with path.open("rb") as file:
            for offset in np.linspace(HEAD_BYTES, size - PROBE_BYTES, PROBES).astype(int):
                file.seek(offset // 4 * 4)  # where a character of UTF-16 or UTF-32 begins
                lines += _lines(file.read(PROBE_BYTES), encoding)[1:-1]
    return lines


def _coordinates(rows: Sequence[Row], names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """x + i·y and z of the rows that have a position."""
    axes = [names.index(axis) for axis in AXES]
    long_enough = [cells for cells in rows if len(cells) > max(axes)]
    values = np.array([[as_number(cells[k]) for k in axes] for cells in long_enough]).reshape(-1, 3)
    x, y, z = values[np.isfinite(values[:, :2]).all(axis=1)].T
    return x + 1j * y, z


def _quality_column(path: Path, names: tuple[str, ...], wanted: str) -> str:
    for name in names:
        if name.casefold() in (wanted.casefold(), f"column_{wanted}"):
            return name
    raise InputError(path, f"it has no column {wanted!r}", f"Choose one of: {', '.join(names)}.")
