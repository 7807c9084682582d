"""Text tables that are small enough to read whole, such as those of control points."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

from data_catalog.readers.text.cells import Row
from data_catalog.readers.text.numbers import is_number
from data_catalog.readers.text.table_layout import (
    LAYOUT_LINES,
    Columns,
    Interpreter,
    Spellings,
    find_layout,
    plain_columns,
)
from data_catalog.readers.text.text import read_text
from models.errors import InputError

MAX_LINES = 500_000
MAX_LINE_LENGTH = 100_000
# As QGIS writes it. Its WKT has commas, numbers and the words east and north, as a table does.
CRS_LINE = re.compile(r'^[ \t"]*#\s*CRS\s*:(?P<crs>.*)', re.IGNORECASE | re.MULTILINE)
Record = tuple[str, dict[str, str]]  # a row's place for messages, and its cells by column


def read_table(
    path: Path,
    spellings: Spellings,
    cure: str,
    guess: Callable[[list[Row]], Columns | None],
    interpret: Interpreter = plain_columns,
) -> tuple[list[Record], dict[str | None, str]]:
    """The rows of a text table, and the heading of each column if it has a header.

    Args:
        path: The file, in any encoding.
        spellings: The columns that are wanted, and the headings that mean each.
        cure: What a message advises if the columns cannot be told.
        guess: Tells the columns of a table without a header from its first rows, or gives None.
        interpret: Applies `spellings` to a header.
    """
    text = CRS_LINE.sub("", read_text(path))
    if text.count("\n") > MAX_LINES:
        cause = f"it has over {MAX_LINES:,} lines"
        raise InputError(path, cause, "Check that it is the right file, or thin it out.")
    lines = text.split("\n")
    if max(map(len, lines)) > MAX_LINE_LENGTH:
        raise InputError(path, "this is not a text table", cure)

    layout = find_layout(lines, spellings, interpret)
    columns = list(layout.columns) or guess_columns(layout.sample(lines[:LAYOUT_LINES]), guess)
    if not columns:
        raise InputError(path, "no line names the columns", cure)
    columns = _each_once(path, columns, layout.headings)

    records = []
    start = len(layout.titles)
    for number, cells in layout.rows(lines[start:], start + 1):
        where = f"{path}, line {number}"
        if any(cells[len(columns) :]) and not _ends_in_words(cells, columns, layout.separator):
            cause = f"it has {len(cells)} cells, and the header {len(columns)}"
            raise InputError(where, cause, "With decimal commas, separate the cells by semicolons.")
        named = {column: cell for column, cell in zip(columns, cells, strict=False) if column}
        records.append((where, named))
    return records, dict(zip(columns, layout.headings, strict=False))


def _ends_in_words(cells: Row, columns: Columns, separator: str) -> bool:
    """Whether a row is too long only since the code in its last column has several words."""
    return separator == " " and columns[-1] is None and not is_number(cells[len(columns) - 1])


def guess_columns(sample: list[Row], guess: Callable[[list[Row]], Columns | None]) -> Columns:
    """What `guess` makes of these rows without their empty columns. Empty if it makes nothing."""
    if not sample:
        return []
    width = max(map(len, sample))
    filled = [k for k in range(width) if any(k < len(cells) and cells[k] for cells in sample)]
    guessed = guess([[cells[k] for k in filled if k < len(cells)] for cells in sample])
    if not guessed:
        return []
    by_index = dict(zip(filled, guessed, strict=False))
    return [by_index.get(k) for k in range(width)]


def _each_once(path: Path, columns: Columns, headings: Sequence[str]) -> Columns:
    """A number and a name may both label a point, and the first is used. No other may repeat."""
    unique: Columns = []
    for column in columns:
        if column is None or column not in unique:
            unique.append(column)
        elif column == "id":
            unique.append(None)
        else:
            same = [repr(text) for k, text in enumerate(headings) if columns[k] == column]
            cause = f"the columns {' and '.join(same)} mean the same"
            raise InputError(path, cause, "Remove or rename one of them.")
    return unique
