"""The cadastre: read through GeoPandas, and kept as flat arrays that tasks map into memory."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

import geopandas
import numpy as np
import pyogrio
import shapely

from data_catalog.crs import StatedCrs
from data_catalog.fingerprints import file_stamp
from data_catalog.store import load_array, save_array
from data_catalog.vectors import choose_layer, reading_vectors
from models.geometry.footprints import Footprints
from models.geometry.frame import MapFrame
from models.geometry.grid import as_complex, as_pairs

FIELDS = [field.name for field in dataclasses.fields(Footprints)]


@dataclass(frozen=True)
class FootprintFile:
    path: Path
    layer: str
    crs: str
    stamp: str

    @classmethod
    def open(cls, path: Path, layer: str | None, stated: StatedCrs) -> "FootprintFile":
        layer = choose_layer(path, "Polygon", layer, "--layer")
        with reading_vectors(path):
            declared = pyogrio.read_info(path, layer=layer)["crs"]
        files = sorted(path.iterdir()) if path.is_dir() else [path, path.with_name(path.name + "-wal")]
        return cls(
            path, layer, stated.of(path, declared), file_stamp(*(f for f in files if f.exists() and f.stat().st_size))
        )

    def read(self, area: shapely.Geometry, frame: MapFrame, most: int | None = None) -> np.ndarray:
        """Valid single polygons in the frame, each once: those that touch `area`."""
        outline = shapely.segmentize(area, 2000)
        corners = frame.to_crs(as_complex(shapely.get_coordinates(outline)), self.crs)
        if not np.isfinite(corners).all():
            return np.array([], object)
        mask = shapely.make_valid(shapely.set_coordinates(outline, as_pairs(corners)))
        with reading_vectors(self.path):
            table = geopandas.read_file(
                self.path,
                layer=self.layer,
                columns=[],
                mask=mask,
                max_features=most,
                on_invalid="ignore",
                force_2d=True,
            )
        shapes = table.geometry.to_numpy()
        shapes = shapes[~shapely.is_missing(shapes)]
        broken = ~shapely.is_valid(shapes)
        shapes[broken] = shapely.make_valid(shapes[broken])
        parts = shapely.get_parts(shapely.get_parts(shapes))
        polygons = parts[(shapely.get_type_id(parts) == shapely.GeometryType.POLYGON) & (shapely.area(parts) > 0)]
        first = np.unique(np.c_[shapely.bounds(polygons), shapely.area(polygons)], axis=0, return_index=True)[1]
        return shapely.transform(
            polygons[np.sort(first)], lambda xy: as_pairs(frame.from_crs(as_complex(xy), self.crs))
        )


@dataclass(frozen=True)
class Cadastre:
    """The footprints near the scenes, in a folder of the work store."""

    folder: Path

    @property
    def is_stored(self) -> bool:
        return (self.folder / f"{FIELDS[-1]}.npy").exists()

    def store(self, footprints: Footprints) -> None:
        for name in FIELDS:
            save_array(self.folder / f"{name}.npy", getattr(footprints, name))

    def load(self) -> Footprints:
        return Footprints(*(load_array(self.folder / f"{name}.npy") for name in FIELDS))
