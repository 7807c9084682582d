"""The layout of a text table of points: its separator, its header, and which lines are rows.

The layout is found from the first lines alone, so that a table of any size can be streamed.
"""

import re
import statistics
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from data_catalog.readers.text.cells import (
    PADDING,
    Row,
    count_numbers,
    filled_width,
    joined_lines,
    split_line,
)
from data_catalog.readers.text.numbers import as_number, is_number

Spellings = Mapping[str, Sequence[str]]  # for each column, its headings in lower case
Columns = list[str | None]  # what each cell of a row means
Interpreter = Callable[[Sequence[str], Spellings], Columns]  # from a header's cells to those

COORDINATE_SPELLINGS = {
    "x": ("x", "e", "east", "easting", "rechtswert", "rechts", "ostwert", "ost"),
    "y": ("y", "n", "north", "northing", "hochwert", "hoch", "nordwert", "nord"),
    "longitude": ("longitude", "lon", "long", "lng", "länge"),
    "latitude": ("latitude", "lat", "breite"),
    "z": ("z", "h", "height", "elevation", "elev", "altitude", "höhe", "hoehe"),
}
SEPARATORS = ";\t| ,"  # the comma last, since it may be the decimal mark
COMMENT_MARKS = ("#", "//")
SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|NAME\?|[A-Z/0]+!)")  # such as #REF!, in place of a value
TOTAL_LABELS = {"total", "totals", "sum", "summe", "gesamt"}
SUMMARY_LABELS = TOTAL_LABELS | {"mean", "average", "mittel", "mittelwert"}
LAYOUT_LINES = 250  # from which the layout is found
HEADER_LINES = 50  # in which a header is looked for, even below lines of numbers
MAX_NUMERIC_TITLES = 4  # such as offset, scale, minimum and maximum. More such lines are rows
MIN_NUMBERS = 3  # in the row of a point
MIN_MAP_COORDINATE = 9000  # larger than any height in metres
MAX_HEIGHT_FT = 30_000  # a larger value is no height, unless in whole centimetres or millimetres
TOTAL_FACTOR = 1.5  # times the largest value of a column. A sum of two rows has about 2
SENTENCE_WORDS = {"and", "und"}


@dataclass(frozen=True)
class TableLayout:
    """How the lines of a table become rows of cells."""

    separator: str
    titles: tuple[str, ...] = ()  # all lines above the first row, the header among them
    headings: tuple[str, ...] = ()  # empty without a header
    columns: tuple[str | None, ...] = ()  # what each heading means
    hash_names: str | None = None  # a pattern for point names that begin with "#"
    largest: tuple[float | None, ...] = ()  # each column's magnitude; None for one of text

    def rows(self, lines: Sequence[str], first_number: int) -> Iterator[tuple[int, Row]]:
        """The line number and the cells of each row in these lines from below the titles.

        Blank lines, rules, comments, repeated titles and rows of totals are passed over.
        """
        titles = {title.strip(PADDING + "\t") for title in self.titles}
        headings = list(self.headings)
        rule_marks = "-=+|_\t" + PADDING + self.separator
        for index, line in joined_lines(lines, self.separator):
            if not line.strip(rule_marks) or line.strip(PADDING + "\t") in titles:
                continue
            cells = split_line(line, self.separator)
            if any(cells) and cells != headings and not self.is_remark(cells):
                yield first_number + index, cells

    def sample(self, lines: Sequence[str]) -> list[Row]:
        """The rows of points among a table's first lines."""
        rows = self.rows(lines[len(self.titles) :], 0)
        return [cells for _, cells in rows if count_numbers(cells) >= MIN_NUMBERS]

    def is_remark(self, cells: Row) -> bool:
        """Whether these cells are a comment, or a row of totals or means."""
        if _is_comment(cells[0]):
            if self.hash_names is None or not re.match(self.hash_names, cells[0]):
                return True
            is_like_others = len(cells) == len(self.largest) or not self._is_unusual(cells)
            if not is_like_others or count_numbers(cells) < MIN_NUMBERS:
                return True
        if cells[0].casefold().rstrip(":") in SUMMARY_LABELS:
            return True
        # In a later cell, SUM may be a point's code. A total is too large, or lacks numbers.
        return _mentions_total(cells) and self._is_unusual(cells)

    def _is_unusual(self, cells: Row) -> bool:
        """Whether two of this row's numbers are missing or far too large."""
        numeric = {k: value for k, value in enumerate(self.largest) if value is not None}
        # Map coordinates vary least, so they alone decide if there are any.
        steady = {k: value for k, value in numeric.items() if value > MIN_MAP_COORDINATE}
        unusual = 0
        for k, largest in (steady if len(steady) >= 2 else numeric).items():
            if k >= len(cells) or not abs(as_number(cells[k])) <= TOTAL_FACTOR * largest:
                unusual += 1
        return unusual >= 2


def plain_columns(headings: Sequence[str], spellings: Spellings) -> Columns:
    """What each heading means by itself."""
    return [column_for(heading, spellings) for heading in headings]


def find_layout(
    lines: Sequence[str], spellings: Spellings, interpret: Interpreter = plain_columns
) -> TableLayout:
    """The layout of the table that begins with these lines.

    Args:
        lines: The first lines of the file, of which `LAYOUT_LINES` are used.
        spellings: The headings by which a header is told from a title.
        interpret: Applies them to the cells of a line.
    """
    lines = lines[:LAYOUT_LINES]
    separator = max(SEPARATORS, key=lambda mark: _separator_score(lines, mark))
    header = _find_header(lines, separator, spellings, interpret)
    below_header = len(header.titles)
    layout, points = _find_points(lines, header.separator, below_header)
    start = _first_usual_row(points) if points else len(lines)
    if header.headings:
        # A faulty first row must be reported, and not taken for a line of units or a title.
        between = range(below_header, start)
        start = next((k for k in between if _may_be_row(lines[k], header)), start)
    titles = tuple(lines[:start])
    return replace(layout, titles=titles, headings=header.headings, columns=header.columns)


def column_for(heading: str, spellings: Spellings) -> str | None:
    """The column that a heading means, ignoring case, punctuation and a unit in brackets."""
    without_unit = re.sub(r"[(\[].*?[)\]]", "", unicodedata.normalize("NFKC", heading))
    bare = re.sub(r"[\W_]", "", without_unit).casefold()
    return next((column for column, names in spellings.items() if bare in names), None)


def _is_comment(first_cell: str) -> bool:
    return first_cell.startswith(COMMENT_MARKS) and not SPREADSHEET_ERROR.fullmatch(first_cell)


def _mentions_total(cells: Row) -> bool:
    return any(cell.casefold().rstrip(":") in TOTAL_LABELS for cell in cells)


def _may_be_row(line: str, header: TableLayout) -> bool:
    """Whether a line between the header and the first point is a row, if a faulty one."""
    cells = split_line(line, header.separator)
    with_digits = sum(bool(re.search(r"\d", cell)) for cell in cells)
    if with_digits < 2 or _is_comment(cells[0]):
        return False
    return header.separator != " " or with_digits >= len(cells) / 2  # or else it is a sentence


def _find_points(
    lines: Sequence[str], separator: str, start: int = 0
) -> tuple[TableLayout, dict[int, Row]]:
    """A layout without titles, and the rows from line `start` that hold a point, by line index."""
    rows = {}
    for index, line in joined_lines(lines[start:], separator):
        cells = split_line(line, separator)
        if len(cells) >= MIN_NUMBERS and count_numbers(cells) >= MIN_NUMBERS:
            rows[start + index] = cells
    if not rows:
        return TableLayout(separator), rows

    usual = [cells for cells in rows.values() if not _mentions_total(cells)] or list(rows.values())
    unmarked = [cells for cells in usual if not _is_comment(cells[0])]
    hash_marked = [cells for cells in usual if re.match(r"#\S", cells[0])]
    hash_names = None  # among point numbers, "#12" has been commented out
    if len(unmarked) <= 1 < len(hash_marked) or not unmarked:
        hash_names = r"#[^#\s]"
        usual = hash_marked or usual
    else:
        usual = unmarked
        if not all(is_number(cells[0]) for cells in usual):
            hash_names = r"#\d"

    largest = []
    for k in range(statistics.median_low(map(len, usual))):
        values = [abs(as_number(row[k])) for row in usual if k < len(row) and is_number(row[k])]
        largest.append(max(values) if len(values) > len(usual) / 2 else None)
    layout = TableLayout(separator, hash_names=hash_names, largest=tuple(largest))
    return layout, {index: cells for index, cells in rows.items() if not layout.is_remark(cells)}


def _separator_score(lines: Sequence[str], separator: str) -> tuple[int, int]:
    """The best separator makes points of most lines, and splits the fewest cells wrongly."""
    if separator != " " and not any(separator in line for line in lines):
        return 0, 0
    _, points = _find_points(lines, separator)
    return len(points), -sum(_is_missplit(cell) for cells in points.values() for cell in cells)


def _is_missplit(cell: str) -> bool:
    """Whether a cell is a piece of a number, as "005.2" and "12," are, or several numbers."""
    if re.fullmatch(r"0\d.*|[\d.]+,", cell):
        return True
    return " " in cell and not is_number(cell) and all(map(is_number, cell.split()))


def _first_usual_row(points: Mapping[int, Row]) -> int:
    """The index of the first row that is like the others, since a title may hold numbers too."""
    shares = {k: count_numbers(cells) / filled_width(cells) for k, cells in points.items()}
    min_share = statistics.median(shares.values()) - 0.25
    typical = points[statistics.median_low(points)]
    numeric_columns = [k for k, cell in enumerate(typical) if is_number(cell)]

    def lines_up(cells: Row) -> bool:
        return all(k < len(cells) and is_number(cells[k]) for k in numeric_columns)

    def is_alike(index: int) -> bool:
        if _has_map_coordinate(typical) and not _has_map_coordinate(points[index]):
            return False
        return shares[index] >= min_share

    return next(k for k, cells in points.items() if is_alike(k) or lines_up(cells))


def _has_map_coordinate(cells: Row) -> bool:
    return any(abs(as_number(cell)) > MIN_MAP_COORDINATE for cell in cells)


def _find_header(
    lines: Sequence[str], separator: str, spellings: Spellings, interpret: Interpreter
) -> TableLayout:
    """The layout down to the header, which is the line that names the most columns.

    `separator` is what the rows suggest by themselves. A header may show it to be wrong.
    """
    _, points = _find_points(lines, separator)
    best = TableLayout(separator)
    best_score = (False, False, 0)
    for index, line in enumerate(lines[: max(HEADER_LINES, min(points, default=0))]):
        text = re.sub(r" +(?=[(\[])", "", line.lstrip("\ufeff#/%! "))  # a unit joins its heading
        for mark in SEPARATORS:
            headings = split_line(text, mark)
            if len(headings) < 2 or not SENTENCE_WORDS.isdisjoint(headings):
                continue
            columns = tuple(interpret(headings, spellings))
            known = set(columns) - {None}
            if len(known) < 2:
                continue
            candidate = TableLayout(mark, tuple(lines[: index + 1]), tuple(headings), columns)
            header, fits = _match_to_rows(candidate, lines[index + 1 :], separator)
            if header is None:
                continue
            has_position = {"x", "y"} <= known or {"longitude", "latitude"} <= known
            score = (has_position, fits and len(known) >= 3, len(known))
            # Of two lines that are as good, the upper is a title, unless rows lie between them.
            below_best = len(best.titles)
            is_next = index >= below_best and not any(below_best <= k < index for k in points)
            if score > best_score or (score == best_score and is_next):
                best = header
                best_score = score
    return best


def _match_to_rows(
    header: TableLayout, below: Sequence[str], separator: str
) -> tuple[TableLayout | None, bool]:
    """Compares a line that names columns with those below, since a title may say "x y z" too.

    Returns:
        The header with the separator of its rows, or None if it is no header, and whether the
        rows have as many cells as it has.
    """
    mark = header.separator
    rows = {}
    # Blanks also split the cells of other separators, so they are the second choice.
    for choice in (separator, mark) if mark == " " else (mark, separator):
        split = [split_line(line, choice) for line in below if not line.startswith(("# ", "//"))]
        rows[choice] = [cells for cells in split if count_numbers(cells) >= 2]
    points = {k: [cells for cells in rows[k] if count_numbers(cells) >= MIN_NUMBERS] for k in rows}
    if any(points.values()):
        rows = points
    most_rows = max(map(len, rows.values()))
    if not most_rows:
        _, points_above = _find_points(header.titles, separator)
        return None if points_above else header, False

    choices = [choice for choice in rows if len(rows[choice]) > most_rows / 2]
    fitting = [choice for choice in choices if _have_width(rows[choice], len(header.columns))]
    header = replace(header, separator=(fitting or choices)[0])
    chosen = rows[header.separator]
    typical_row = chosen[(len(chosen) - 1) // 2]
    if _is_within_table(header, typical_row, bool(fitting)):
        return None, False
    if mark in choices:
        return header, bool(fitting)
    if len(header.columns) < max(map(filled_width, chosen)):
        return None, False
    columns = _columns_if_plausible(list(header.columns), typical_row)
    return replace(header, columns=tuple(columns)) if columns else None, bool(fitting)


def _have_width(rows: Sequence[Row], width: int) -> bool:
    """Rows may leave out their last cells, and one in four may be too long."""
    too_long = sum(filled_width(cells) > width for cells in rows)
    is_reached = any(filled_width(cells) <= width <= len(cells) for cells in rows)
    return is_reached and too_long <= len(rows) / 4


def _is_within_table(header: TableLayout, typical_row: Row, fits: bool) -> bool:
    """Whether the table has begun above this header, which is then a remark or a repetition."""
    pattern = list(map(is_number, typical_row))
    _, above = _find_points(header.titles[:-1], header.separator)
    alike = sum(list(map(is_number, cells)) == pattern for cells in above.values())
    if not header.titles[-1].lstrip(PADDING).startswith(COMMENT_MARKS):
        return alike > MAX_NUMERIC_TITLES
    # A title such as "Origin 600000 5400000 0" looks like one named point.
    return alike > 1 or (alike == 1 and (pattern[0] or not fits))


def _columns_if_plausible(columns: Columns, row: Row) -> Columns | None:
    """A header with another separator than its rows counts only if their values bear it out."""
    position = ("x", "y") if "x" in columns else ("longitude", "latitude")
    if not set(position) <= set(columns):
        return None
    first, second = sorted(map(columns.index, position))
    is_usual_order = first <= 1 and second == first + 1
    if "z" not in columns and is_usual_order and columns[second + 1 : second + 2] == [None]:
        columns[second + 1] = "z"
    heights = [k for k, column in enumerate(columns) if column == "z"]
    if not all(k < len(row) and is_number(row[k]) for k in (first, second, *heights)):
        return None
    large = {k for k, cell in enumerate(row) if abs(as_number(cell)) > MIN_MAP_COORDINATE}
    if "x" in position and len(large) >= 2:
        return columns if {first, second} <= large and large.isdisjoint(heights) else None
    return columns
