"""Which columns of a text cloud are x, y and z, from its header or else from its values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from data_catalog.readers.text.cells import Row, filled_width
from data_catalog.readers.text.height_headings import heading_unit, is_depth, is_positive_down
from data_catalog.readers.text.numbers import as_number, is_number
from data_catalog.readers.text.table_layout import (
    MAX_HEIGHT_FT,
    MIN_MAP_COORDINATE,
    Columns,
    TableLayout,
)
from data_catalog.readers.text.tables import guess_columns
from models.errors import InputError

CURE = "Write one point a line as x y z, or name the columns in a header."
AXES = ("x", "y", "z")
# Point numbers repeat where surveys were joined, and a time for each return of a pulse.
MIN_DISTINCT_SHARE = 0.3
MIN_UNIQUE_SHARE = 0.9  # of point numbers that nothing else tells from coordinates
MIN_RISING_SHARE = 0.99  # of the steps from one time to the next
MIN_TIMED_ROWS = 20  # fewer may rise by chance


@dataclass(frozen=True)
class TextColumns:
    """The columns of a text cloud.

    Attributes:
        names: Of all columns, among them x, y and z.
        first_free: The index of the first column of words after x, y and z, or the number of
            columns. A row may have any number of cells from there on.
        decimals: The indices of those among x, y and z that always have a decimal mark.
        centre: The median of x and of y, by the index of its column, if it is a map coordinate.
        is_labelled: Whether the points have names, numbers or codes, as a surveyor's do.
        plan_unit: Metres per unit of x, if the header states it.
        height_unit: The same for z.
        in_degrees: Whether x is a longitude.
        is_depth: Whether the header calls z a depth.
        is_positive_down: Whether z must be negated.
    """

    names: tuple[str, ...]
    first_free: int
    decimals: tuple[int, ...]
    centre: tuple[tuple[int, float], ...]
    is_labelled: bool
    plan_unit: float | None = None
    height_unit: float | None = None
    in_degrees: bool = False
    is_depth: bool = False
    is_positive_down: bool = False

    def are_in_place(self, cells: Row) -> bool:
        """Whether a row's x, y and z look like the others, so that no cell before them is amiss."""
        is_near = all(abs(as_number(cells[k]) / median - 1) < 0.5 for k, median in self.centre)
        return is_near and _has_decimals([cells[k] for k in self.decimals])

    def swapped(self) -> "TextColumns":
        """The same with x and y exchanged."""
        names = tuple({"x": "y", "y": "x"}.get(name, name) for name in self.names)
        return replace(self, names=names)


def name_columns(path: Path, layout: TableLayout, sample: list[Row]) -> TextColumns:
    """The columns of a table with these rows. Raises InputError if they cannot be told."""
    headings = layout.headings[: filled_width(layout.headings)]
    columns = list(layout.columns[: len(headings)])
    in_degrees = "x" not in columns and "longitude" in columns
    if in_degrees:
        columns = [{"longitude": "x", "latitude": "y"}.get(name or "", name) for name in columns]
    widths = [filled_width(cells) for cells in sample]
    width = int(np.median(widths)) if layout.separator == " " else max(widths)
    if "x" not in columns or "y" not in columns:
        return _described(_names_without_header(path, layout, sample, width), sample)

    if len(columns) == 3 and None in columns:
        columns[columns.index(None)] = "z"
    has_axes = all(columns.count(axis) == 1 for axis in AXES)
    if not has_axes or len(columns) < _first_free(columns, sample, width):
        header = ", ".join(headings)
        cause = f"its header ({header}) does not name one x, y and z among {width} columns"
        cure = f"{CURE} With decimal commas, separate the cells by semicolons."
        raise InputError(path, cause, cure)
    names = [column or heading for column, heading in zip(columns, headings, strict=True)]
    z = columns.index("z")
    return replace(
        _described(names, sample),
        plan_unit=heading_unit(headings[columns.index("x")]),
        height_unit=heading_unit(headings[z]),
        in_degrees=in_degrees,
        is_depth=is_depth(headings[z]),
        is_positive_down=is_positive_down(headings[z], _numbers(_cells(sample, z))),
    )


def _described(names: Sequence[str | None], sample: list[Row]) -> TextColumns:
    axes = [names.index(axis) for axis in AXES]
    first_free = _first_free(names, sample, len(names))
    is_named = min(axes) > 0 and not _has_decimals(_cells(sample, 0))
    plan = {k: _numbers(_cells(sample, k)) for k in axes[:2]}
    medians = [(k, float(np.median(values))) for k, values in plan.items() if len(values)]
    return TextColumns(
        # A column without a name of its own is called after its number.
        names=tuple(
            name if name and names.count(name) == 1 else f"column_{number}"
            for number, name in enumerate(names, 1)
        ),
        first_free=first_free,
        decimals=tuple(k for k in axes if _has_decimals(_cells(sample, k))),
        centre=tuple((k, median) for k, median in medians if abs(median) > MIN_MAP_COORDINATE),
        is_labelled=is_named or first_free < len(names),
    )


def _first_free(names: Sequence[str | None], sample: list[Row], width: int) -> int:
    after_axes = range(max(map(names.index, AXES)) + 1, width)
    return next((k for k in after_axes if _are_words(_cells(sample, k))), width)


def _names_without_header(
    path: Path, layout: TableLayout, sample: list[Row], width: int
) -> Columns:
    has_decimal_points = any("." in cell for cells in sample for cell in cells)
    if layout.separator == "," and width >= 6 and not has_decimal_points:
        cause = "its commas may be separators or decimal marks"
        raise InputError(path, cause, "Separate the cells by semicolons.")
    return guess_columns([cells[:width] for cells in sample], _guess_cloud_columns)


def _guess_cloud_columns(rows: list[Row]) -> Columns:
    """x, y and z are the first three columns after any names, numbers and times."""
    columns = [_cells(rows, k) for k in range(max(map(len, rows)))]
    start = 0
    while start + 3 < len(columns) and _is_label(columns[start : start + 4], is_first=start == 0):
        start += 1
    return [*[None] * start, *AXES]


def _is_label(columns: Sequence[Row], is_first: bool) -> bool:
    """Whether the first of four adjacent columns names, numbers or times the points."""
    first, second, third, fourth = columns
    numbers = list(filter(is_number, first))
    has_names = len(numbers) < len(first) and _are_whole(numbers)  # and not just a faulty x
    if has_names or _are_words(first) or _are_words(second):
        return True
    if _are_words(fourth):
        return False
    may_be_millimetres = _are_whole(third) and (_are_whole(first) or not _are_whole(second))
    if _exceeds_heights(third) and not may_be_millimetres:
        return True
    if _exceeds_heights(fourth) and not _are_whole(fourth) and not _exceeds_heights(third):
        return False

    values = _numbers(first)
    distinct_share = len(np.unique(values)) / len(values)
    if not _are_whole(first) or values.min() < 0:
        is_rising = len(values) >= MIN_TIMED_ROWS and _rises(values)
        # A cloud may be sorted by x too, but x is written as precisely as y.
        is_large = bool(values.min() > MIN_MAP_COORDINATE > np.median(abs(_numbers(second))))
        return is_rising and is_large and _decimals(first) > _decimals(second)
    if distinct_share >= MIN_DISTINCT_SHARE and not _are_whole(second):
        return True
    # Above a fourth column of whole numbers, such as classes, the first may as well be x.
    is_unique = distinct_share >= MIN_UNIQUE_SHARE
    return is_first and is_unique and (not _are_whole(fourth) or float(values[0]) <= 1)


def _cells(rows: Sequence[Row], column: int) -> Row:
    return [cells[column] for cells in rows if column < len(cells) and cells[column]]


def _numbers(cells: Row) -> np.ndarray:
    values = np.array([as_number(cell) for cell in cells])
    return values[np.isfinite(values)]


def _are_words(cells: Row) -> bool:
    return 2 * len(_numbers(cells)) <= len(cells)


def _are_whole(cells: Row) -> bool:
    return all(cell.removeprefix("-").isdecimal() for cell in cells)


def _exceeds_heights(cells: Row) -> bool:
    return 2 * int(np.sum(abs(_numbers(cells)) > MAX_HEIGHT_FT)) > len(cells)


def _has_decimals(cells: Row) -> bool:
    return all("." in cell or "," in cell for cell in cells)


def _decimals(cells: Row) -> int:
    return max(len(cell.replace(",", ".").partition(".")[2]) for cell in cells)


def _rises(values: np.ndarray) -> bool:
    return bool(np.mean(np.diff(values) >= 0) >= MIN_RISING_SHARE)
