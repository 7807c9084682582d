"""The note on the images that lie in a delivery, and that no scene has used."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from data_catalog.readers.archives import OTHER_ARCHIVES
from data_catalog.readers.raster.rasters import SUFFIXES, parts_of
from data_catalog.readers.scenes.products.sentinel2 import safe_folder
from data_catalog.readers.text.text import listed, printable

# Whatever might hold pixels. Metadata and sidecars would only hide these in the note.
IMAGE_SUFFIXES = {
    *SUFFIXES,
    *OTHER_ARCHIVES,
    *(".jpg", ".jpeg", ".png", ".img", ".ntf", ".nitf", ".ecw", ".sid", ".hdf", ".h5", ".nc"),
}
MAX_NAMED = 24  # enough for the other bands of two Sentinel-2 products


def unused_notes(delivered: Sequence[Path], used: Iterable[Path]) -> list[str]:
    """One sentence, or none if every image among the `delivered` files was used."""
    resolved = {each.resolve() for path in set(used) for each in (path, *parts_of(path))}
    images = [path for path in delivered if path.suffix.lower() in IMAGE_SUFFIXES]
    unused = [path for path in images if path.resolve() not in resolved]
    # What surprises comes first: a SAFE folder's many files on its quality come last.
    unused.sort(key=lambda path: (safe_folder(path) is not None, "IMG_DATA" not in path.parts))
    names = list(dict.fromkeys(path.name for path in unused))
    if not names:
        return []
    return [printable(f"These files were not used: {listed(names, MAX_NAMED)}.")]
