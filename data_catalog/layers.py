"""Finding the layers of a vector file, folder or zip archive, and reading their features as they stand."""

import io
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow
import pyogrio
import pyproj
import shapely
from pyogrio.errors import CRSError, DataLayerError, DataSourceError

from data_catalog import geoparquet
from data_catalog.text import guess_encoding, is_litter, require_file
from models.errors import InputError
from models.geometry.grid import Bounds

if TYPE_CHECKING:
    import pandas

SUFFIXES = {".gpkg", ".shp", ".geojson", ".json", ".fgb", ".gml", ".kml", ".dxf", ".tab", ".gdb", ".sqlite"}
BATCH_FEATURES = 65_536
CURVE_TYPES = range(7, 18)  # of WKB: collections, which may hold curves, and all that GEOS cannot read


@contextmanager
def reading_vectors(path: Path) -> Iterator[None]:
    if not path.is_dir():
        require_file(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (DataSourceError, DataLayerError, CRSError, zipfile.BadZipFile, pyarrow.ArrowException, OSError) as error:
        cure = "Give a complete GeoPackage, Shapefile, GeoJSON, FlatGeobuf, GeoParquet or GML file."
        raise InputError(path, "it is damaged, or not a vector file that GDAL can read", cure) from error


@dataclass(frozen=True)
class Layer:
    path: Path  # as the user named it
    source: str  # as GDAL opens it
    name: str
    shape: str  # GDAL's name for its geometry type
    label: str  # the name, with its file's in front where that is needed to tell layers apart

    @property
    def _is_parquet(self) -> bool:
        return self.source.lower().endswith(geoparquet.SUFFIXES)

    @property
    def _options(self) -> dict[str, Any]:
        return {"layer": self.name, **_open_options(self.source)}

    def describe(self) -> tuple[str | None, Bounds | None]:
        """The CRS that it states, unless its coordinates rule that out, and its bounds if it has any feature."""
        with reading_vectors(self.path):
            if self._is_parquet:
                crs, bounds = geoparquet.describe(Path(self.source))
            else:
                info = pyogrio.read_info(self.source, force_total_bounds=True, **self._options)
                crs, bounds = info["crs"], info["total_bounds"]
        if bounds is None or not np.isfinite(bounds).all():
            return crs, None
        # GeoJSON that names no CRS counts as degrees, whatever it holds.
        return None if crs and np.abs(bounds).max() > 361 and pyproj.CRS(crs).is_geographic else crs, bounds

    def batches(self, mask: shapely.Geometry | None = None, size: int = BATCH_FEATURES) -> Iterator[pyarrow.Array]:
        """The geometry as WKB, through the spatial index: at least that which touches `mask`."""
        with reading_vectors(self.path):
            if self._is_parquet:
                yield from geoparquet.batches(Path(self.source), mask, size)
                return
            options = {"columns": [], "mask": mask, "batch_size": size, "use_pyarrow": True, **self._options}
            with pyogrio.open_arrow(self.source, **options) as (_, reader):
                for batch in reader:
                    column = batch.column(batch.num_columns - 1)
                    yield getattr(column, "storage", column)

    def read(self) -> tuple[np.ndarray, "pandas.DataFrame"]:
        """All geometry, with None for what is missing, and the attributes."""
        import pandas

        with reading_vectors(self.path):
            if self._is_parquet:
                return geoparquet.read(Path(self.source))
            # For a Shapefile that names no code page, Latin-1 hands over the bytes as they are.
            meta, _, wkb, fields = pyogrio.raw.read(self.source, datetime_as_string=True, **self._options)
        names, columns = list(meta["fields"]), [list(field) if field.dtype == object else field for field in fields]
        if meta["encoding"].upper() == "ISO-8859-1":
            names, *columns = _recoded([names, *columns])
        shapes = shapely.from_wkb(wkb, on_invalid="fix")
        return shapes, pandas.DataFrame(dict(zip(names, columns, strict=True)), index=range(len(shapes)))


def _recoded(columns: Sequence[Any]) -> list[Any]:
    texts = {text for column in columns if isinstance(column, list) for text in column if isinstance(text, str)}
    raw = {text: text.encode("latin-1", "replace") for text in sorted(texts) if not text.isascii()}
    encoding = guess_encoding(b"\n".join(raw.values()))
    right = {text: content.decode(encoding, "replace") for text, content in raw.items()}
    return [[right.get(text, text) for text in column] if isinstance(column, list) else column for column in columns]


def _open_options(source: str) -> dict[str, str]:
    """Left alone, GDAL writes a .gfs file beside GML, and fetches the schema that it names."""
    return {"WRITE_GFS": "NO", "DOWNLOAD_SCHEMA": "NO"} if source.lower().endswith((".gml", ".xml")) else {}


def _sources(path: Path) -> list[str]:
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as archive:
            members = [PurePosixPath(name.replace("\\", "/")) for name in archive.namelist()]
        inside = {next((p for p in member.parents if p.suffix.lower() == ".gdb"), member) for member in members}
        return [
            f"/vsizip/{{{path.absolute()}}}/{member}"
            for member in sorted(inside)
            if member.suffix.lower() in SUFFIXES and not is_litter(member)
        ]
    if path.is_dir() and path.suffix.lower() != ".gdb":
        files = (file for file in sorted(path.rglob("*")) if not is_litter(file.relative_to(path)))
        return [str(file.absolute()) for file in files if file.suffix.lower() in SUFFIXES]
    return [str(path.absolute())]


def list_layers(path: Path) -> list[Layer]:
    found: list[tuple[str, str, str]] = []
    with reading_vectors(path):
        sources = _sources(path)
        for source in sources:
            if source.lower().endswith(geoparquet.SUFFIXES):
                found.append((source, path.stem, geoparquet.shape(path)))
                continue
            try:
                found += [(source, name, shape) for name, shape in pyogrio.list_layers(source) if shape]
            except DataSourceError:
                if len(sources) == 1 or not source.lower().endswith(".json"):  # which may be a delivery's metadata
                    raise
    names, root = [name for _, name, _ in found], len(str(path.absolute()))

    def label(source: str, name: str) -> str:
        inner = source.removeprefix("/vsizip/{")[root:].lstrip("}/\\")
        return name if names.count(name) == 1 else f"{inner}:{name}"

    return [Layer(path, source, name, shape, label(source, name)) for source, name, shape in found]


def decode(wkb: pyarrow.Array) -> np.ndarray:
    """Shapes, with None for what is missing. GDAL turns arcs into chords, but only in what it reads from a file."""
    blobs = wkb.to_numpy(zero_copy_only=False)
    kinds = [int.from_bytes(blob[1:5], "little" if blob[0] else "big") & 0xFFFF if blob else 0 for blob in blobs]
    if (curved := np.isin(np.array(kinds, int) % 1000, CURVE_TYPES)).any():
        file, table = io.BytesIO(), pyarrow.table({"shape": wkb.filter(curved)})
        with warnings.catch_warnings(action="ignore"):
            pyogrio.write_arrow(table, file, "curves", "GPKG", geometry_name="shape", geometry_type="Unknown")
            blobs[curved] = pyogrio.raw.read(file)[2]
    return shapely.from_wkb(blobs, on_invalid="fix")
