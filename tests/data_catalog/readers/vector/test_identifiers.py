"""A footprint keeps its file's own identifier, through sorting, repair and batches."""

import geopandas
import numpy as np
import pytest
import shapely

from data_catalog.readers.crs import StatedCrs
from data_catalog.readers.vector.footprints import NO_FEATURE, Cadastre, FootprintFile
from models.errors import InputError
from models.geometry.frame import MapFrame
from tests.support import CORNER, CRS

# Each begins 100 m east of the one before, and further south, so that sorting reverses them.
SHAPES = shapely.transform(
    [
        shapely.box(0, 400, 10, 410),
        shapely.box(100, 300, 130, 330) - shapely.box(110, 310, 120, 320),
        shapely.box(200, 200, 210, 210) | shapely.box(220, 200, 230, 210),
        shapely.Polygon([(300, 100), (310, 110), (310, 100), (300, 110)]),
        shapely.box(400, 0, 410, 10),
    ],
    lambda xy: xy + np.array([CORNER.real, CORNER.imag]),
)
AREA = shapely.box(*shapely.total_bounds(SHAPES)).buffer(50)
NAMES = ["007", "Dvůr <b>", "DEBY-3", "4.50", None]


def identifiers_from_west_to_east(path, wanted=None):
    file = FootprintFile.open(path, None, StatedCrs(), wanted)
    cadastre = Cadastre(path.parent / "work")
    cadastre.fill(file.batches(AREA, MapFrame(CRS)))
    is_outer = cadastre.features() != NO_FEATURE
    columns = ((cadastre.load().boxes[0, is_outer] - CORNER.real) // 100).astype(int)
    found = set(zip(columns, cadastre.identifiers(cadastre.features()[is_outer]), strict=True))
    return [identifier for _, identifier in sorted(found)]


def write(path, **fields):
    table = geopandas.GeoDataFrame(fields, geometry=list(SHAPES), crs=CRS)
    if path.suffix == ".parquet":
        table.to_parquet(path)
    else:
        table.to_file(path)
    return path


@pytest.mark.parametrize("suffix", [".gpkg", ".shp", ".geojson", ".fgb", ".parquet"])
def test_a_usual_attribute_is_found_and_stays_text(tmp_path, suffix, monkeypatch):
    monkeypatch.setattr("data_catalog.readers.vector.layers.BATCH_FEATURES", 2)
    path = write(tmp_path / f"houses{suffix}", height=range(5), UUID=NAMES)
    assert identifiers_from_west_to_east(path) == NAMES


def test_a_named_attribute_of_long_numbers_gets_no_exponent(tmp_path):
    path = write(tmp_path / "houses.shp", uuid=NAMES, kod=1e12 + np.arange(5))
    assert identifiers_from_west_to_east(path, "KOD") == [str(10**12 + k) for k in range(5)]


@pytest.mark.parametrize("wanted", [None, "fid"])
def test_the_features_number_serves_without_an_attribute(tmp_path, wanted):
    path = write(tmp_path / "houses.gpkg", fid=[7, 9, 11, 20, 21], height=range(5))
    assert identifiers_from_west_to_east(path, wanted) == ["7", "9", "11", "20", "21"]


def test_a_shapefile_in_an_unnamed_code_page_is_read(tmp_path):
    path = tmp_path / "houses.shp"
    names = ["Straße 1", "Höhe 2", "c", "d", "e"]
    table = geopandas.GeoDataFrame({"id": names}, geometry=list(SHAPES), crs=CRS)
    table.to_file(path, encoding="cp1252")
    path.with_suffix(".cpg").unlink()
    assert identifiers_from_west_to_east(path) == names


def test_a_missing_attribute_is_refused_with_those_that_there_are(tmp_path):
    path = write(tmp_path / "houses.gpkg", kod=range(5))
    with pytest.raises(InputError, match="Choose one of: kod, fid"):
        FootprintFile.open(path, None, StatedCrs(), "code")
