"""Each refusal names its own cause and cure, and the report shows the scene."""

import numpy as np
import pytest
import rasterio
import shapely

import kachel
from models.simulate.clouds import CloudField
from tests.support import (
    random_points,
    read_with_centres,
    scatter_houses,
    write_polygons,
    write_raster,
)

pytestmark = pytest.mark.usefixtures("server")


def refusal_of(scene, footprints, out, **options):
    with pytest.raises(kachel.NothingPlacedError) as error:
        kachel.mosaic(scene, footprints, out, **options)
    (refused,) = error.value.result.scenes
    assert refused.cure in (out / "report.html").read_text()
    return refused


def invented(town, count, path):
    rng = np.random.default_rng(1)
    west, south, east, north = town.drawn.grid.bounds
    centres = complex(west, south) + random_points(rng, count, east - west, north - south)
    return write_polygons(path, scatter_houses(centres, rng))


def test_few_mapped_buildings_are_told_from_many_that_do_not_match(delivery, town, tmp_path):
    few = refusal_of(
        delivery["scenes"][1], invented(town, 12, tmp_path / "few.gpkg"), tmp_path / "out"
    )
    assert few.cause == "few buildings mapped"
    assert "only 10 buildings are mapped" in few.reason  # the other two are far from this strip
    many = refusal_of(
        delivery["scenes"][1], invented(town, 2000, tmp_path / "many.gpkg"), tmp_path / "out"
    )
    assert (many.cause, many.likely_shift_east_m) == ("no match", None)


def test_cloud_is_named_and_shown(delivery, town, tmp_path, browser):
    values, at = read_with_centres(delivery["scenes"][1])
    with rasterio.open(delivery["scenes"][1]) as scene:
        gain = values.mean() / 100
        overcast = CloudField(tuple(scene.bounds), 0.75, seed=1).over(values / gain, at)
        path = write_raster(
            tmp_path / "overcast.tif", (gain * overcast).astype("uint16"), scene.transform
        )
    assert (
        refusal_of(path, invented(town, 2000, tmp_path / "other.gpkg"), tmp_path / "out").cause
        == "cloud"
    )
    with browser() as page:
        page.goto((tmp_path / "out/report.html").as_uri())
        captions = page.locator(".refusal figcaption").all_inner_texts()
        assert captions == [
            "The scene, with its cloud in pink",
            "Roofs that were seen",
            "Footprints there",
        ]
        assert len({panel.screenshot() for panel in page.locator(".refusal svg").all()}) == 3


def test_with_fewer_footprints_a_scene_is_placed_less_surely_and_then_refused(
    finished, delivery, town, tmp_path
):
    whole = finished.scenes[1]
    houses = town.drawn.footprints
    houses = houses[
        np.argsort(shapely.distance(houses, shapely.centroid(shapely.multipolygons(houses))))
    ]

    def with_nearest(count):
        return (
            delivery["scenes"][1],
            write_polygons(tmp_path / f"{count}.gpkg", houses[:count]),
            tmp_path / "out",
        )

    (placed,) = kachel.mosaic(*with_nearest(80)).scenes
    assert placed.expected_error_m > 2 * whole.expected_error_m
    assert placed.stiffness["membrane_px"] == 0
    for count in range(40, 0, -2):
        try:
            kachel.mosaic(*with_nearest(count))
        except kachel.NothingPlacedError as error:
            (likely,) = error.result.scenes
            break
    assert likely.cause == "unconfirmed"
    assert (
        np.hypot(
            likely.likely_shift_east_m - whole.shift_east_m,
            likely.likely_shift_north_m - whole.shift_north_m,
        )
        < 25
    )
