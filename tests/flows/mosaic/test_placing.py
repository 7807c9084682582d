"""Where the pixels land, by the simulator's check points, which take no part in the adjustment."""

import shutil

import geopandas
import numpy as np
import pandas
import pytest
import shapely
from scipy import ndimage

import kachel
from models.geometry.footprints import Footprints
from models.geometry.grid import Grid
from models.mosaic.rectify.resample import resample
from models.simulate.formation import Formation
from tests.support import (
    CORNER,
    landscape,
    north_up,
    random_points,
    read_raster,
    read_with_centres,
    scatter_houses,
    write_polygons,
    write_raster,
)

pytestmark = pytest.mark.usefixtures("server")


def test_strips_land_within_a_quarter_of_a_pixel(finished):
    assert [scene.placed_by for scene in finished.scenes] == ["footprints"] * 3
    assert finished.checkpoints.before.rmse_px > 20
    assert finished.checkpoints.rmse_px < 0.25


def test_sampled_ties_and_an_adjustment_by_groups_place_as_well(
    finished, delivery, tmp_path, monkeypatch
):
    """The ways of a large job, at the size of a small one."""
    monkeypatch.setattr("tasks.mosaic.matching.tie_points.MAX_PATCHES", (2, 3))
    monkeypatch.setattr("tasks.mosaic.adjust.MAX_JOINT_OBSERVATIONS", 0)
    monkeypatch.setattr("models.mosaic.membrane.stiffness.GROUP_SIZE", 2)
    result = kachel.mosaic(**delivery, out=tmp_path)
    assert len(result.placed) == 3
    assert result.accuracy.ties < finished.accuracy.ties
    assert result.checkpoints.rmse_px < 0.4


def test_the_published_pixels_lie_on_the_town(finished, town):
    """The check points test the adjustment. This tests the tiles, by least-squares matching."""
    mosaic, at = (part[..., 30:-30, 30:-30] for part in read_with_centres(finished.mosaic))
    grid, truth = town.drawn.grid, ndimage.gaussian_filter(town.drawn.picture.mean(0), 1.6)
    expected = resample(truth[None], np.ones(grid.shape, bool), grid.to_pixel(at), "cubic")[0][0]
    design = np.stack([expected, *np.gradient(expected), np.ones_like(expected)], -1).reshape(-1, 4)
    gain, *shift, _ = np.linalg.lstsq(design, mosaic.mean(0).ravel())[0]
    assert np.hypot(*shift) / gain < 0.2
    assert np.corrcoef(expected.ravel(), mosaic.mean(0).ravel())[0, 1] > 0.985


@pytest.mark.parametrize(
    "formation",
    [
        {"pointing": 10_000, "rotation": 3, "overlap": -0.1},
        {"resolution": 2, "satellites": 2},
        {"resolution": 5, "satellites": 1},
        {"resolution": 1.3, "satellites": 1},
        {"clouds": 0.45, "overlap": 0.6, "pointing": 5000},
    ],
    ids=["far off, with gaps", "2 m", "5 m", "averaged down", "mostly cloud and shadow"],
)
def test_other_formations(deliver, tmp_path, formation):
    result = kachel.mosaic(**deliver(**formation), out=tmp_path)
    assert len(result.placed) == len(result.scenes)
    assert (
        result.checkpoints.rmse_m < 2.5
        if "clouds" in formation
        else result.checkpoints.rmse_m < 1.3
    )


def test_a_strip_beyond_the_cadastre_is_placed_through_its_neighbour(delivery, town, tmp_path):
    houses, west = town.drawn.footprints, town.drawn.grid.bounds[0]
    footprints = write_polygons(
        tmp_path / "west.gpkg", houses[shapely.bounds(houses)[:, 2] < west + 1200]
    )
    result = kachel.mosaic(**delivery | {"footprints": footprints}, out=tmp_path)
    assert [(scene.placed_by, scene.weak) for scene in result.scenes][::2] == [
        ("footprints", False),
        ("neighbours", True),
    ]
    assert result.checkpoints.rmse_px < 0.4


def test_scenes_that_cannot_be_placed_are_named_and_the_rest_go_on(delivery, tmp_path):
    field = write_raster(tmp_path / "field.tif", landscape((300, 300)).astype("uint16"))
    empty = write_raster(tmp_path / "empty.tif", np.zeros((3, 50, 50), "uint16"), nodata=0)
    result = kachel.mosaic(
        [field, delivery["scenes"][0], empty], delivery["footprints"], tmp_path / "out"
    )
    assert [scene.status for scene in result.scenes] == ["refused", "placed", "refused"]
    assert "buildings" in result.scenes[0].reason
    assert result.scenes[2].reason == "it has no valid pixels"
    assert set(np.unique(read_raster(result.out / "source.vrt")[0])) == {0, 2}


def test_a_shift_beyond_the_stated_largest_is_refused(deliver, tmp_path):
    with pytest.raises(kachel.NothingPlacedError) as refusal:
        kachel.mosaic(**deliver(satellites=1, pointing=900), out=tmp_path, max_shift=100)
    assert "within 100 m" in refusal.value.result.scenes[0].reason


def test_disagreements_with_the_cadastre_are_exported(delivery, town, tmp_path):
    houses = town.drawn.footprints
    unmapped = np.argsort(shapely.area(houses))[-20:]
    candidates = scatter_houses(
        town.drawn.grid.centre
        + random_points(np.random.default_rng(0), 300, 1600, 1200)
        - (800 + 600j),
        np.random.default_rng(0),
    )
    demolished = candidates[
        (shapely.distance(candidates, shapely.union_all(houses)) > 20)
        & (shapely.area(candidates) > 150)
    ]
    footprints = write_polygons(
        tmp_path / "old.gpkg", np.r_[np.delete(houses, unmapped), demolished]
    )
    kachel.mosaic(**delivery | {"footprints": footprints}, out=tmp_path)
    found = geopandas.read_file(tmp_path / "tiepoints.gpkg", layer="disagreements")
    for kind, planted in (("nothing seen", demolished), ("no footprint", houses[unmapped])):
        hits = found[found.kind == kind].dwithin(shapely.union_all(planted), 4)
        assert hits.sum() > 0.6 * len(planted)
        assert hits.mean() > 0.6


@pytest.mark.parametrize(
    ("options", "limit"),
    [
        ({"matcher": "triangles", "mesh": "q25"}, 0.4),
        ({"ties": "fixed", "free_net": True, "mesh": "q28"}, 0.6),
        ({"single_mesh": True}, 0.6),
        ({"matcher": "triangles", "ties": "fixed", "single_mesh": True}, 1.0),
    ],
    ids=str,
)
def test_the_papers_variants(finished, delivery, tmp_path, options, limit):
    result = kachel.mosaic(
        **delivery, out=shutil.copytree(finished.out, tmp_path / "out"), **options
    )
    assert result.checkpoints.rmse_px < limit
    assert result.checkpoints.points != finished.checkpoints.points
    nodes = geopandas.read_file(result.out / "tiepoints.gpkg", layer="nodes")
    assert (
        ("free_net_east_m" in nodes)
        == (result.accuracy.free_net is not None)
        == ("free_net" in options)
    )


@pytest.mark.parametrize("with_footprints", [False, True])
def test_control_points_instead_of_or_beside_footprints(delivery, tmp_path, with_footprints):
    header, *rows = delivery["checkpoints"].read_text().splitlines()
    for name, own in (("gcps", rows[::3]), ("checks", rows[1::3])):
        (tmp_path / f"{name}.csv").write_text("\n".join([header, *own]))
    footprints = delivery["footprints"] if with_footprints else None
    result = kachel.mosaic(
        delivery["scenes"],
        footprints,
        tmp_path,
        gcps=tmp_path / "gcps.csv",
        checkpoints=tmp_path / "checks.csv",
    )
    assert {scene.placed_by for scene in result.scenes} == {
        "footprints" if with_footprints else "control points"
    }
    assert result.checkpoints.rmse_px < 0.15


def test_the_verdict_counts_the_datum_and_a_wrong_point_is_named(delivery, finished, tmp_path):
    footprints = geopandas.read_file(delivery["footprints"]).to_crs(31468)
    footprints.to_file(tmp_path / "houses.gpkg")
    point = pandas.read_csv(delivery["checkpoints"]).head(1)
    point.assign(id="mill", x=point.x + 20).to_csv(tmp_path / "gcps.csv", index=False)
    result = kachel.mosaic(
        delivery["scenes"], tmp_path / "houses.gpkg", tmp_path / "out", gcps=tmp_path / "gcps.csv"
    )
    (transformation,) = result.transformations
    assert (transformation.input, transformation.accuracy_m) == ("footprints", 1)
    assert result.accuracy.rmse_m == pytest.approx(np.hypot(finished.accuracy.rmse_m, 1), abs=0.05)
    assert result.accuracy.stated.endswith("with 1 m for the datum transformation")
    assert any("set aside" in note and "mill" in note for note in result.notes)


def test_a_strip_of_100_km_with_its_own_segmentation_has_no_steps(tmp_path):
    rng = np.random.default_rng(0)
    villages = np.r_[
        np.arange(0, 45_000, 900), np.arange(53_000, 99_600, 900)
    ]  # with 8 km of water between
    houses = scatter_houses(
        CORNER
        + np.concatenate([1j * north + random_points(rng, 110, 500, 400) for north in villages]),
        rng,
    )
    bounds = CORNER.real, CORNER.imag, CORNER.real + 500, CORNER.imag + 100_000
    (strip,) = Formation(1, pointing_m=6000, rotation_deg=0.3).strips(bounds, seed=2)
    ground, grid = Grid.covering(bounds, 4.0), strip.claimed_grid
    truth = ndimage.gaussian_filter(Footprints.from_polygons(houses).rasterise(ground), 0.8)
    roofs, valid = resample(
        truth[None],
        np.ones(ground.shape, bool),
        ground.to_pixel(strip.true(grid.centres())),
        "bilinear",
    )
    transform = north_up(complex(grid.bounds[0], grid.bounds[3]))
    scene = write_raster(
        tmp_path / "long.tif", ((40 + 200 * roofs) * valid).astype("uint8"), transform, nodata=0
    )
    write_raster(tmp_path / "long_buildings.tif", roofs, transform)

    result = kachel.mosaic(
        scene, write_polygons(tmp_path / "houses.gpkg", houses), tmp_path / "out"
    )
    nodes = geopandas.read_file(result.out / "tiepoints.gpkg", layer="nodes").cx[
        bounds[0] : bounds[2], bounds[1] : bounds[3]
    ]
    targets = (nodes.geometry.x + 1j * nodes.geometry.y).to_numpy()
    errors = abs(
        targets - strip.true(targets - (nodes.shift_east_m + 1j * nodes.shift_north_m).to_numpy())
    )
    at_sea = abs((targets - CORNER).imag - 48_800) < 4300
    assert errors[~at_sea].max() < 2
    assert np.median(errors[~at_sea]) < 0.3
    assert nodes.expected_error_m[at_sea].max() > 5 * nodes.expected_error_m[~at_sea].median()
    mosaic, at = read_with_centres(result.mosaic)
    expected, inside = resample(
        truth[None], np.ones(ground.shape, bool), ground.to_pixel(at), "nearest"
    )
    assert (
        abs(mosaic - 40.0 - 200 * expected)[0, inside & (mosaic[0] > 0)].max() < 45
    )  # a step of a pixel makes 90
