"""Text files, as editors and spreadsheets save them."""

import codecs
import itertools
import re
import unicodedata
from pathlib import Path, PurePath

from models.errors import InputError

LARGEST_TEXT_BYTES = 64 * 2**20
# Windows' code pages, the likeliest first, and DOS's. Each has the letters that its languages use often.
CODE_PAGES = {
    "cp1252": "äöüßéèêàâçñáíóúãõåæøôîëï",
    "cp1250": "ěščřžýáíéůúňťďľąęłńóśźżćőűöüăşţâîđ",
    "cp1254": "çğıöşüİ",
    "cp1257": "ąčęėįšųūžāēģīķļņõäöü",
    "cp1251": "оеаинтсрвлкмдпуяьцч",
    "cp1253": "αοιετσνηυρπκμλςάέίόήύ",
    "cp1255": "יוהלארתבמשנעםדק",
    "cp1256": "اليمونهربتدعةسق",
    "cp850": "äöüßéèêàçñáíóú",
}
ASIAN_CODE_PAGES = ("cp932", "gb2312", "euc_kr", "big5")


def require_file(path: Path) -> Path:
    try:
        with path.open("rb") as file:
            empty = not file.read(1)
    except FileNotFoundError:
        raise InputError(path, "there is no such file", "Check the spelling and the folder.") from None
    except OSError as error:
        raise InputError(path, f"it cannot be read ({error.strerror})", "Name a file that you may read.") from None
    if empty:
        raise InputError(path, "the file is empty", "Copy or download it again.")
    return path


def read_text(path: Path) -> str:
    """By its byte-order mark if it has one, else as UTF-8, else in the code page that suits it best."""
    if require_file(path).stat().st_size > LARGEST_TEXT_BYTES:
        raise InputError(
            path, "it is over 64 MB, too large for what is expected here", "Check that it is the right file."
        )
    content = path.read_bytes()
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode(guess_encoding(content) if encoding == "utf-8-sig" else encoding, "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def printable(text: str) -> str:
    """A file name may hold bytes that XML, JSON and terminals cannot."""
    return "".join(character if character.isprintable() else "\N{REPLACEMENT CHARACTER}" for character in text)


def guess_encoding(content: bytes) -> str:
    """UTF-8 if it can be, else the code page in which the words beyond ASCII look most like words."""
    try:
        content.decode()
        return "utf-8"
    except UnicodeDecodeError:
        words = re.findall(rb"[A-Za-z\x80-\xff][@-~\x80-\xff]*", content[: 2**20])
        words = [word for word in dict.fromkeys(words) if not word.isascii()][:500]
    return max((*CODE_PAGES, *ASIAN_CODE_PAGES), key=lambda page: sum(_likeness(word, page) for word in words))


def _likeness(content: bytes, page: str) -> float:
    """About one for each byte of a common letter, and less than nothing for what no language writes."""
    try:
        word = content.decode(page)
    except UnicodeDecodeError:
        return -5 * len(content)
    scripts = [unicodedata.name(letter, "?").split()[0] if letter.isalpha() else None for letter in word]
    if page in ASIAN_CODE_PAGES:
        lone = any(letter.isascii() and letter.isalpha() for letter in word) and sum(not c.isascii() for c in word) < 2
        worth = {"HIRAGANA": 2.0, "KATAKANA": 2.0, "HANGUL": 1.7, "CJK": 1.6}
        return (
            -1 if lone else sum(worth.get(s or "", -1) for c, s in zip(word, scripts, strict=True) if not c.isascii())
        )
    score = 0.0
    for letter, script in zip(word, scripts, strict=True):
        if not letter.isascii():
            common = letter in CODE_PAGES[page] or letter.lower() in CODE_PAGES[page]
            score += 1 if common or letter in "°²–’„“”€" else 0.4 if script else -1
    for (before, first), (after, second) in itertools.pairwise(zip(word, scripts, strict=True)):
        if first and second and not (before + after).isascii():
            score -= 2 * (first != second) + 2 * (before.islower() and after.isupper())
    accents = sum(script == "LATIN" and not letter.isascii() for letter, script in zip(word, scripts, strict=True))
    return score - accents * (accents > 2 and accents > 0.7 * len(word))


def is_litter(path: PurePath) -> bool:
    """What file managers and archivers leave in a folder. `path` is relative to that folder."""
    names = ("__macosx", "thumbs.db", "desktop.ini", "$recycle.bin", "@eadir", "system volume information")
    return any(part.startswith((".", "~$")) or part.casefold() in names for part in path.parts)
