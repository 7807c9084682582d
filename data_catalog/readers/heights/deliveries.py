"""The files of heights in a folder or an archive, as survey offices deliver them."""

import gzip
import zlib
from collections.abc import Iterator
from pathlib import Path

from data_catalog.cache.fingerprints import file_stamp, lasting_name
from data_catalog.cache.store import atomic
from data_catalog.options.base import is_remote, without_secrets
from data_catalog.readers import archives
from data_catalog.readers.remote import Downloads
from data_catalog.readers.text.text import damaged, is_system_file, require_file
from models.errors import InputError

TEXT_SUFFIXES = {".xyz", ".txt", ".csv", ".tsv", ".pts", ".dat"}
FOLDER_SUFFIXES = {".las", ".laz", ".xyz", ".tif", ".tiff", ".asc", ".bil", ".img", ".hgt", ".jp2"}
MAX_NESTING = 2  # a zip of zipped tiles
COPY_BYTES = 2**20


def files_at(location: str, unpack_in: Path | None) -> list[Path]:
    """The file of this name, or the files of heights in this folder or archive.

    Zip and gzip archives are unpacked in the folder `unpack_in`. Without one, they stay as they
    are.
    """
    if is_remote(location):
        cause = "heights are read from local files only"
        raise InputError(without_secrets(location), cause, "Download it first.")
    path = Path(location)
    if (path / "dtm.vrt").exists():  # the output of kachel terrain
        return [path / "dtm.vrt"]
    if not path.is_dir() and not (unpack_in and _is_packed(require_file(path))):
        return [require_file(path)]
    files = _with_heights(list(_contents(path, unpack_in, MAX_NESTING)))
    if not files:
        cure = "Name a folder of LAS, LAZ, XYZ or GeoTIFF."
        raise InputError(path, "it holds no clouds and no rasters", cure)
    return [require_file(file) for file in files]


def _with_heights(files: list[Path]) -> list[Path]:
    # Beside clouds and rasters, a text file is more likely to be a description of them.
    for suffixes in (FOLDER_SUFFIXES, TEXT_SUFFIXES):
        if found := [file for file in files if file.suffix.lower() in suffixes]:
            return found
    return []


def _is_packed(path: Path) -> bool:
    inner_suffix = Path(path.stem).suffix.lower()
    is_gzip = path.suffix.lower() == ".gz" and inner_suffix in FOLDER_SUFFIXES | TEXT_SUFFIXES
    return is_gzip or archives.is_archive(path)


def _contents(path: Path, unpack_in: Path | None, nesting: int) -> Iterator[Path]:
    """All files in a folder or an archive, with those of the archives in it."""
    if not path.is_dir():
        assert unpack_in
        if archives.is_archive(path):
            yield from _contents(Downloads(unpack_in).unpacked(path), unpack_in, nesting - 1)
        else:
            yield _gunzipped(path, unpack_in)
        return
    entries = [file for file in path.rglob("*") if not is_system_file(file.relative_to(path))]
    files = sorted(file for file in entries if file.is_file())
    yield from files
    # Archives beside clouds or rasters are most likely those from which these were unpacked.
    if unpack_in and nesting and FOLDER_SUFFIXES.isdisjoint(file.suffix.lower() for file in files):
        stems = {file.stem for file in files if file.suffix.lower() in TEXT_SUFFIXES}
        for archive in filter(_is_packed, files):
            if archive.name.partition(".")[0] not in stems:
                yield from _contents(archive, unpack_in, nesting)


def _gunzipped(path: Path, unpack_in: Path) -> Path:
    """A copy that is kept until the archive changes, in a folder named like the archive."""
    copy = unpack_in / lasting_name(f"{path.resolve()} {file_stamp(path)}") / path.name / path.stem
    if copy.exists():
        return copy
    limit = max(archives.ALWAYS_ALLOWED_BYTES, archives.MAX_COMPRESSION_RATIO * path.stat().st_size)
    with gzip.open(path) as packed, atomic(copy) as temporary, temporary.open("wb") as file:
        while content := _read_gzip(packed, path):
            file.write(content)
            if file.tell() > limit:
                cause = f"it unpacks to over {archives.MAX_COMPRESSION_RATIO} times its size"
                raise InputError(path, cause, archives.UNPACK)
    return copy


def _read_gzip(packed: gzip.GzipFile, path: Path) -> bytes:
    try:
        return packed.read(COPY_BYTES)
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise damaged(path) from None
