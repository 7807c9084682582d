"""Tables in text files, whatever their separator, title lines and decimal mark."""

import csv
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path

from data_catalog.text import read_text
from models.errors import InputError

SEPARATORS = ",;\t| "
MOST_TITLE_LINES = 30


def column_for(heading: str, spellings: Mapping[str, Sequence[str]]) -> str | None:
    """The column that a heading means, ignoring case, punctuation and a unit in brackets."""
    bare = re.sub(r"[\W_]|\(.*\)|\[.*\]", "", re.sub(r"[(\[].*?[)\]]", "", unicodedata.normalize("NFKC", heading)))
    return next((column for column, names in spellings.items() if bare.casefold() in names), None)


def read_table(path: Path, spellings: Mapping[str, Sequence[str]], cure: str) -> list[tuple[str, dict[str, str]]]:
    """Each row's place for messages, and its cells by column. The header is the line that names the most columns."""
    lines = read_text(path).split("\n")

    def split(line: str, separator: str) -> list[str]:
        try:
            cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:
            raise InputError(path, "this is not a text table", cure) from None
        return [cell.strip() for cell in cells]

    def known(at: int, separator: str) -> int:
        return len({column_for(cell, spellings) for cell in split(lines[at], separator)} - {None})

    trials = [(at, separator) for at in range(min(len(lines), MOST_TITLE_LINES)) for separator in SEPARATORS]
    at, separator = max(trials, key=lambda trial: known(*trial))
    if known(at, separator) < 2:
        raise InputError(path, "no line names the columns", cure)
    header = split(lines[at], separator)
    columns = [column_for(cell, spellings) for cell in header]
    if twice := next((column for column in columns if column and columns.count(column) > 1), None):
        headings = " and ".join(repr(cell) for cell, column in zip(header, columns, strict=True) if column == twice)
        raise InputError(path, f"the columns {headings} mean the same", "Remove or rename one of them.")
    rows = []
    for number, line in enumerate(lines[at + 1 :], at + 2):
        cells = split(line, separator)
        if not any(cells) or cells == header or (line.lstrip().startswith("#") and len(cells) != len(header)):
            continue
        if any(cells[len(header) :]):
            cause = f"it has {len(cells)} cells, and the header {len(header)}"
            raise InputError(f"{path}, line {number}", cause, "With decimal commas, separate the cells by semicolons.")
        rows.append((f"{path}, line {number}", {key: cell for key, cell in zip(columns, cells, strict=False) if key}))
    return rows


def parse_number(text: str, where: str, column: str) -> float:
    """A lone comma or point is the decimal mark. Where both occur, the last one is."""
    digits = re.sub(r"[\s'’]", "", unicodedata.normalize("NFKC", text)).replace("\N{MINUS SIGN}", "-")
    if grouped := re.fullmatch(r"([-+]?\d{1,3}([.,])\d{3}(?:\2\d{3})*)(?!\2)[.,](\d+)", digits):
        digits = grouped[1].replace(grouped[2], "") + "." + grouped[3]
    try:
        number = float(digits.replace(",", "."))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        cause = f"{column} is {text!r}, which is not a number" if text else f"{column} is missing"
        raise InputError(where, cause, "Write it like 5542310.25, or remove the line.")
    return number
