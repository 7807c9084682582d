"""Text files, as editors and spreadsheets save them."""

import codecs
from pathlib import Path

from models.errors import InputError

LARGEST_TEXT_BYTES = 64 * 2**20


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
    """By its byte-order mark if it has one, else as UTF-8, else as Windows' Western code page."""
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
        text = content.decode("cp1252", "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def printable(text: str) -> str:
    """A file name may hold bytes that XML, JSON and terminals cannot."""
    return "".join(character if character.isprintable() else "\N{REPLACEMENT CHARACTER}" for character in text)
