"""The headings of a table of heights, such as `Level`, `z_ft`, `POINT_X` or `Depth (m)`."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from data_catalog.readers.height_units import named_height_unit
from data_catalog.readers.text.table_layout import (
    COORDINATE_SPELLINGS,
    Columns,
    Spellings,
    column_for,
)

# These count only for an axis that no plain heading names, and the earlier entries first.
FURTHER_SPELLINGS = (
    {
        "x": (*COORDINATE_SPELLINGS["x"], "eastings", "rw", "est"),
        "y": (*COORDINATE_SPELLINGS["y"], "northings", "hw"),
        "longitude": COORDINATE_SPELLINGS["longitude"],
        "latitude": COORDINATE_SPELLINGS["latitude"],
        "z": (
            *COORDINATE_SPELLINGS["z"],
            *("level", "lvl", "rl", "el", "ele", "ht", "hgt", "alt", "hohe", "kote", "cote"),
            *("cota", "quota", "hoogte", "geländehöhe", "sohlhöhe"),
        ),
    },
    {"z": ("depth", "depths", "sounding", "tiefe", "wassertiefe", "profondeur", "diepte")},
)
DEPTH_SPELLINGS = FURTHER_SPELLINGS[1]
# Words that leave a heading's meaning as it is, unlike those of "antenna height" or "sigma z".
QUALIFIER = re.compile(
    r"co?ord(inate)?s?|koord(inate)?|point|pt|pos(ition)?|value|wert|map|grid|local|gps|gnss|in"
    r"|utm|gk|etrs|wgs|nad|ortho(metric)?|ellips(oid(al)?)?|reduced|ground|spot|bed|bottom"
    r"|navd|ngvd|a?msl|asl|nh?n|dhhn|ngf|nap|ahd|a?od|odn"
)
WORD = re.compile(r"[A-ZÄÖÜ]+(?![a-zäöüß])|[^\W\d_][a-zäöüßé]*")  # also those of "ElevFt"
BRACKETS = re.compile(r"[(\[](.*?)[)\]]")
MAX_UNIT_WORDS = 3  # as in "US survey feet"


def height_columns(headings: Sequence[str], spellings: Spellings) -> Columns:
    """What each heading means. Beyond `spellings`, it may carry a unit or a word such as "UTM"."""
    plain = [column_for(heading, spellings) for heading in headings]
    letters = [heading.casefold() for heading in headings]
    if "n" in letters and "x" in letters and "y" in letters:  # there, N numbers the points
        plain[letters.index("n")] = None

    columns = list(plain)
    for further in FURTHER_SPELLINGS:
        named = set(columns)
        for k, heading in enumerate(headings):
            column = column_for(_split(heading)[0], further)
            if columns[k] is None and column not in named:
                columns[k] = column
    # A title may hold one such word too, but hardly both axes.
    has_position = {"x", "y"} <= set(columns) or {"longitude", "latitude"} <= set(columns)
    return columns if has_position else plain


def heading_unit(heading: str) -> float | None:
    """Metres per unit that a heading states, in brackets or as a word, or None."""
    return _split(heading)[1]


def is_depth(heading: str) -> bool:
    """Whether a heading names a depth."""
    return column_for(_split(heading)[0], DEPTH_SPELLINGS) is not None


def is_positive_down(heading: str, values: np.ndarray) -> bool:
    """Whether these are depths. Some programs write heights below 0 under the same heading."""
    return is_depth(heading) and bool(np.sum(values > 0) >= np.sum(values < 0))


def _split(heading: str) -> tuple[str, float | None]:
    """A heading without its unit and qualifiers, and that unit in metres."""
    heading = unicodedata.normalize("NFKC", heading)
    _, in_brackets = _without_unit(" ".join(BRACKETS.findall(heading)))
    name, unit = _without_unit(BRACKETS.sub(" ", heading))
    return name, in_brackets or unit


def _without_unit(text: str) -> tuple[str, float | None]:
    words = [word.casefold() for word in WORD.findall(text)]
    words = [word for word in words if not QUALIFIER.fullmatch(word)]
    for length in range(MAX_UNIT_WORDS, 0, -1):
        for start in range(len(words) - length + 1):
            if unit := named_height_unit("".join(words[start : start + length])):
                return "".join(words[:start] + words[start + length :]), unit
    return "".join(words), named_height_unit("".join(words))
