import numpy as np
import pyarrow
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from data_catalog.readers.crs import StatedCrs
from data_catalog.readers.vector import footprints
from data_catalog.readers.vector.footprints import Cadastre, FootprintFile
from data_catalog.readers.vector.rings import Rings, valid_polygons
from models.errors import InputError
from models.geometry.footprints import Footprints
from models.geometry.frame import MapFrame
from models.geometry.grid import Grid
from tests.support import CORNER, CRS, random_points, scatter_houses, write_polygons

X, Y = 600_000, 5_400_000
HOUSE = shapely.box(X, Y, X + 10, Y + 20)
AREA = shapely.box(X - 500, Y - 500, X + 500, Y + 500)
GRID = Grid.covering(AREA.bounds, 4)


def read(path, layer=None):
    return FootprintFile.open(path, layer, StatedCrs()).read(AREA, MapFrame(CRS))


def stored(folder, batches):
    Cadastre(folder).fill(batches)
    return Cadastre(folder).load()


def rings_of(shapes, **options):
    return Rings.from_wkb(pyarrow.array(shapely.to_wkb(shapes, **options), pyarrow.binary()))


def test_untidy_geometry_becomes_plain_polygons(tmp_path):
    bow_tie = shapely.Polygon([(X + 50, Y), (X + 60, Y + 10), (X + 60, Y), (X + 50, Y + 10)])
    pair = shapely.MultiPolygon([shapely.affinity.translate(HOUSE, east) for east in (100, 120)])
    halves = [
        shapely.Polygon([(X, Y + 50), (X + 8, Y + 58), corner])
        for corner in ((X, Y + 58), (X + 8, Y + 50))
    ]
    court = shapely.box(X + 200, Y, X + 230, Y + 30) - shapely.box(X + 210, Y + 10, X + 220, Y + 20)
    copies = [
        HOUSE,
        HOUSE.reverse(),
        shapely.force_3d(HOUSE, 7),
        shapely.MultiPolygon([HOUSE]),
        court,
    ]
    rubbish = [
        None,
        shapely.Polygon(),
        shapely.Point(X, Y),
        shapely.Polygon([(X, Y), (X + 1, Y), (X + 2, Y)]),
    ]
    path = write_polygons(tmp_path / "a.gpkg", [*copies, bow_tie, pair, *halves, court, *rubbish])
    assert sorted(shapely.area(read(path))) == [25, 25, 32, 32, 200, 200, 200, 800]
    found = stored(
        tmp_path, FootprintFile.open(path, None, StatedCrs()).batches(AREA, MapFrame(CRS))
    )
    assert len(found) == 9
    assert 16 * found.rasterise(GRID).sum() == pytest.approx(1514, abs=0.1)


def test_of_several_layers_none_is_guessed(tmp_path):
    path = write_polygons(tmp_path / "a.gpkg", [HOUSE.centroid], layer="addresses")
    assert len(read(write_polygons(path, [HOUSE], layer="buildings"))) == 1
    write_polygons(path, [AREA], layer='parcels"; DROP TABLE buildings; --')
    with pytest.raises(InputError, match=r"buildings, parcels.*Choose one with --layer"):
        read(path)
    assert read(path, 'parcels"; DROP TABLE buildings; --')[0].area == AREA.area
    assert read(path, "Buildings")[0].area == 200


def test_a_cadastre_sorted_on_disk_is_the_one_sorted_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(footprints, "BAND_RINGS", 200)
    rng = np.random.default_rng(0)
    houses = scatter_houses(CORNER + random_points(rng, 1500, 450, 450), rng)
    houses[::7] = shapely.difference(houses[::7], shapely.buffer(shapely.centroid(houses[::7]), 2))
    found = stored(tmp_path, map(rings_of, [*np.array_split(houses, 4), houses[::3]]))
    expected = Footprints.from_polygons(houses)
    for name in ("boxes", "heights", "reach", "spans"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-9)
    np.testing.assert_allclose(
        found.rasterise_heights(GRID), expected.rasterise_heights(GRID), atol=1e-3
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(
        ["features.npy", "identifiers.arrow", *(f"{name}.npy" for name in footprints.FIELDS)]
    )


def test_a_cadastre_may_be_empty(tmp_path):
    found = stored(tmp_path, [])
    assert len(found) == 0
    assert not found.rasterise(GRID).any()


@given(
    st.lists(
        st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5)), min_size=4, max_size=8),
        min_size=1,
        max_size=30,
    ),
    st.sampled_from([{}, {"byte_order": 0}, {"flavor": "iso"}]),
    st.sampled_from(
        [lambda shape: shape, shapely.force_3d, lambda shape: shapely.MultiPolygon([shape])]
    ),
)
def test_our_reader_of_wkb_mends_what_geos_mends(corners, encoding, dressed):
    """On so small a lattice, most rings touch or cross themselves."""
    shapes = np.array(
        [dressed(shapely.Polygon(np.array(own) + np.array([X, Y]))) for own in corners]
    )
    found, expected = (
        rings_of(shapes, **encoding),
        shapely.polygons(shapely.get_rings(valid_polygons(shapes))),
    )
    areas = abs(found.areas()) if len(found.counts) else np.zeros(0)
    assert sorted(areas[areas > 0]) == pytest.approx(sorted(shapely.area(expected)))
