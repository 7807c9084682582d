"""Text files, as editors and spreadsheets save them."""

import codecs
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path, PurePath

from data_catalog.readers.text.code_pages import SAMPLE_BYTES, guess_encoding
from models.errors import InputError

MAX_TEXT_BYTES = 64 * 2**20  # of a file that is read whole
MAX_LISTED = 10  # names in one note
SPACES = "\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{IDEOGRAPHIC SPACE}"
SYSTEM_FILES = (
    "__macosx",
    "thumbs.db",
    "desktop.ini",
    "$recycle.bin",
    "@eadir",
    "system volume information",
)
UNDECODED = re.compile("[\udc80-\udcff]")  # the bytes that "surrogateescape" lets through


def require_file(path: Path) -> Path:
    """Returns `path` if it is a file that can be read and is not empty, or raises InputError."""
    try:
        with path.open("rb") as file:
            is_empty = not file.read(1)
    except FileNotFoundError:
        cure = "Check the spelling and the folder."
        raise InputError(path, "there is no such file", cure) from None
    except (OSError, ValueError) as error:
        is_folder = os.path.isdir(path)  # noqa: PTH112 (Path's raises on long names)
        cause = "it is a folder" if is_folder else f"it cannot be read ({error.args[-1]})"
        raise InputError(path, cause, "Name a file that you may read.") from None
    if re.search("[\ud800-\udfff]", str(path)):
        cause = "its path is in an old code page, which GDAL cannot take"
        raise InputError(path, cause, "Rename it or its folder.")
    if is_empty:
        raise InputError(path, "the file is empty", "Copy or download it again.")
    return path


def damaged(path: Path) -> InputError:
    """The error for a file of any format that breaks off or cannot be decoded."""
    return InputError(path, "it is truncated or damaged", "Copy or download it again.")


def read_text(path: Path) -> str:
    """The text of a file in any encoding, with "\\n" between its lines."""
    if require_file(path).stat().st_size > MAX_TEXT_BYTES:
        cause = f"it is over {MAX_TEXT_BYTES // 2**20} MB, too large for what is expected here"
        raise InputError(path, cause, "Check that it is the right file.")
    content = path.read_bytes()
    if encoding := _wide_encoding(content):
        text = content.decode(encoding, "replace")
    else:
        try:
            text = content.decode()
        except UnicodeDecodeError:
            text = _decode_legacy(content)
    return text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def encoding_of(head: bytes) -> str:
    """The encoding of a file that begins with these bytes. It keeps a byte-order mark as text."""
    if encoding := _wide_encoding(head):
        return encoding
    # The incremental decoder lets the last character be cut off.
    text = codecs.getincrementaldecoder("utf-8")("surrogateescape").decode(head)
    return "utf-8" if _is_mostly_utf8(text) else guess_encoding(head)


def _wide_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, by the byte-order mark or the zero byte of a first ASCII character."""
    if content.startswith(codecs.BOM_UTF32_LE):
        return "utf-32-le"
    if content.startswith(codecs.BOM_UTF32_BE):
        return "utf-32-be"
    if content.startswith((codecs.BOM_UTF16_BE, b"\0")):
        return "utf-16-be"
    if content.startswith(codecs.BOM_UTF16_LE) or content[1:2] == b"\0":
        return "utf-16-le"
    return None


def _is_mostly_utf8(text: str) -> bool:
    non_ascii = "".join(re.findall("[^\0-\x7f]", text[:SAMPLE_BYTES]))
    return 2 * len(UNDECODED.findall(non_ascii)) <= len(non_ascii)


def _decode_legacy(content: bytes) -> str:
    if declared := re.match(rb"""<\?xml[^>]*encoding=["']([\w-]+)""", content):
        with suppress(LookupError, ValueError):
            return content.decode(declared[1].decode())
    text = content.decode("utf-8-sig", "surrogateescape")
    if not _is_mostly_utf8(text):
        return content.decode(guess_encoding(content), "replace")

    # UTF-8 into which someone pasted a Western letter or two.
    def as_western(undecoded: re.Match[str]) -> str:
        return bytes([ord(undecoded[0]) & 0xFF]).decode("cp1252", "replace")

    return UNDECODED.sub(as_western, text)


def printable(text: str) -> str:
    """The text without the characters that a file name may hold, and XML, JSON or terminals not."""
    return "".join(
        character if character.isprintable() or character in SPACES else "\N{REPLACEMENT CHARACTER}"
        for character in text
    )


def listed(names: Sequence[str], limit: int = MAX_LISTED) -> str:
    """The first few names, for a note."""
    others = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + others


def is_system_file(path: PurePath) -> bool:
    """Whether a file manager or archiver left this in a folder, to which `path` is relative."""
    return any(
        part.startswith((".", "~$")) or part.casefold() in SYSTEM_FILES for part in path.parts
    )
