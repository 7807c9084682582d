import geopandas
import pytest
import shapely

from data_catalog.crs import StatedCrs
from data_catalog.footprints import FootprintFile
from models.errors import InputError
from models.geometry.frame import MapFrame
from tests.support import CRS, write_polygons

X, Y = 600_000, 5_400_000
HOUSE = shapely.box(X, Y, X + 10, Y + 20)
AREA = shapely.box(X - 500, Y - 500, X + 500, Y + 500)


def read(path, layer=None):
    return FootprintFile.open(path, layer, StatedCrs()).read(AREA, MapFrame(CRS))


@pytest.mark.parametrize(("name", "crs"), [("a.gpkg", CRS), ("a.geojson", 4326), ("a.shp", 31468), ("a.fgb", 3857)])
def test_only_those_near_the_scenes_are_read_from_any_crs(tmp_path, name, crs):
    geopandas.GeoSeries([HOUSE, shapely.affinity.translate(HOUSE, 3000)], crs=CRS).to_crs(crs).to_file(tmp_path / name)
    (found,) = read(tmp_path / name)
    assert found.hausdorff_distance(HOUSE) < 0.01


def test_untidy_geometry_becomes_plain_polygons(tmp_path):
    bow_tie = shapely.Polygon([(X + 50, Y), (X + 60, Y + 10), (X + 60, Y), (X + 50, Y + 10)])
    pair = shapely.MultiPolygon([shapely.affinity.translate(HOUSE, east) for east in (100, 120)])
    shapes = [HOUSE, HOUSE, shapely.force_3d(HOUSE, 7), bow_tie, pair, None, shapely.Polygon(), shapely.Point(X, Y)]
    assert sorted(shapely.area(read(write_polygons(tmp_path / "a.gpkg", shapes)))) == [25, 25, 200, 200, 200]


def test_of_several_layers_none_is_guessed(tmp_path):
    path = write_polygons(tmp_path / "a.gpkg", [HOUSE.centroid], layer="addresses")
    assert len(read(write_polygons(path, [HOUSE], layer="buildings"))) == 1
    write_polygons(path, [AREA], layer="parcels")
    with pytest.raises(InputError, match=r"buildings, parcels. Choose one with --layer"):
        read(path)
    assert read(path, "buildings")[0].area == 200
