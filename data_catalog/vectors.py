"""Opening vector files."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError

from data_catalog.text import require_file
from models.errors import InputError


@contextmanager
def reading_vectors(path: Path) -> Iterator[None]:
    if not path.is_dir():
        require_file(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (DataSourceError, DataLayerError) as error:
        cure = "Give a complete GeoPackage, Shapefile, GeoJSON or FlatGeobuf."
        raise InputError(path, "it is damaged, or not a vector file that GDAL can read", cure) from error


def choose_layer(path: Path, kind: str, wanted: str | None = None, flag: str | None = None) -> str:
    """The layer that was asked for, or else the only one that can hold geometry of this kind."""
    with reading_vectors(path):
        layers = dict(pyogrio.list_layers(path))
    if wanted is not None:
        if wanted not in layers:
            raise InputError(path, f"it has no layer {wanted!r}", f"Choose one of: {', '.join(layers)}.")
        return wanted
    fitting = [name for name, shape in layers.items() if shape and kind in shape.replace("Surface", "Polygon")]
    fitting = fitting or [name for name, shape in layers.items() if shape in ("Unknown", "GeometryCollection")]
    plural = f"{kind.lower() or 'shape'}s"
    if not fitting:
        raise InputError(path, f"it holds no {plural}", f"Give a file of {plural}.")
    if len(fitting) > 1:
        cure = f"Choose one with {flag}." if flag else "Save the one that is meant as a file of its own."
        raise InputError(path, f"it has several layers of {plural}: {', '.join(fitting)}", cure)
    return fitting[0]
