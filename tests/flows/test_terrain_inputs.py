"""What is taken as ground, as water or as nodata when a source is read, and what is said of it."""

import json

import laspy
import numpy as np
import pyproj
import pytest

from benchmarks.support.height_sources import UTM, Truth, write_heights
from benchmarks.terrain import run_terrain
from data_catalog.jobs.channels import open_channels
from data_catalog.jobs.terrain import open_terrain
from data_catalog.options.breaklines import BreaklineOptions
from data_catalog.options.channels import ChannelOptions
from data_catalog.options.terrain import TerrainOptions
from models.errors import InputError
from models.terrain.points import Role, concatenate_points
from tasks.step import unrecorded
from tasks.terrain.ground import ensure_classified
from tasks.terrain.read import read_heights

HILLS = Truth.hills(80)
CENTRE = HILLS.grid.centre
XY = HILLS.places(np.random.default_rng(0), 0.5)
Z = HILLS.at(XY)
STRIP = abs((XY - CENTRE).real) < 4
TREE = np.random.default_rng(1).random(len(XY)) < 0.25
CANOPY = Z + TREE * np.random.default_rng(2).uniform(4, 15, len(XY))


def write_las(path, xy, z, point_format=6, **fields):
    cloud = laspy.create(point_format=point_format)
    cloud.header.scales = [0.001] * 3
    cloud.header.offsets = [CENTRE.real, CENTRE.imag, 0]
    cloud.header.add_crs(pyproj.CRS(UTM))
    cloud.x, cloud.y, cloud.z = xy.real, xy.imag, z
    for name, values in fields.items():
        cloud[name] = np.broadcast_to(values, len(z)).astype("u1")
    cloud.write(path)
    return path


@pytest.fixture
def read(tmp_path):
    """The points of one source with their final roles, and all notes as one text."""

    def points_and_notes(*paths, **options):
        given = {"sources": paths, "out": tmp_path / "out", "source_crs": UTM} | options
        job = open_terrain(TerrainOptions.checked(None, **given))
        (source,) = job.sources
        with unrecorded():
            store = ensure_classified(read_heights(source, job.out, notes=job.notes), job.out)
        points = concatenate_points(list(store.each_batch()))
        return np.sort(points, order="index"), " ".join(job.notes)

    return points_and_notes


@pytest.mark.parametrize(
    ("number", "point_format", "lift", "role"),
    [
        (8, 1, 0, Role.GROUND),
        (11, 6, 0, Role.GROUND),
        (11, 1, 0, Role.GROUND),
        (11, 1, 9, Role.ABOVE),  # withheld, in older American surveys
        (20, 6, 0, Role.GROUND),
        (20, 6, 9, Role.ABOVE),  # not ground, in German ones
        (40, 6, -3, Role.GROUND),
        (9, 6, 0, Role.WATER),
        (41, 6, 0, Role.WATER),  # no bed was surveyed
        (17, 6, 0, Role.ABOVE),
        (12, 1, 0, Role.UNKNOWN),
        (18, 6, 50, Role.NOISE),
        (45, 6, -3, Role.NOISE),
    ],
)
def test_the_role_of_a_class(read, tmp_path, number, point_format, lift, role):
    classes = np.where(STRIP, number, 2)
    z = Z + lift * STRIP
    points, _ = read(write_las(tmp_path / "a.las", XY, z, point_format, classification=classes))
    assert np.array_equal(points["role"], np.where(STRIP, role, Role.GROUND))


@pytest.mark.parametrize(
    ("bed", "surface", "options"), [(40, 41, {}), (40, 9, {}), (26, 9, {"ground_classes": "2,26"})]
)
def test_water_over_a_surveyed_bed_is_no_terrain(read, tmp_path, bed, surface, options):
    classes = np.r_[np.where(STRIP, bed, 2), np.full(STRIP.sum(), surface)]
    xy = np.r_[XY, XY[STRIP]]
    path = write_las(tmp_path / "a.las", xy, np.r_[Z - 3 * STRIP, Z[STRIP]], classification=classes)
    points, notes = read(path, **options)
    expected = np.where(classes == surface, Role.WATER_OVER_BED, Role.GROUND)
    assert np.array_equal(points["role"], expected)
    assert "follows the bed" in notes


def test_withheld_points_are_left_out_and_overlap_keeps_its_class(read, tmp_path):
    path = write_las(tmp_path / "a.las", XY, Z, classification=2, withheld=STRIP, overlap=TREE)
    assert np.array_equal(read(path)[0]["role"], np.where(STRIP, Role.NOISE, Role.GROUND))


def test_named_classes_overrule_the_specification(read, tmp_path):
    path = write_las(tmp_path / "a.las", XY, CANOPY, classification=np.where(TREE, 2, 64))
    for named in ("64", "none"):
        points, _ = read(path, ground_classes=named)
        assert np.mean((points["role"] == Role.GROUND) == ~TREE) > 0.99
    with pytest.raises(InputError, match=r"none of its points has class 3\. .*\(2, 64\)"):
        read(path, ground_classes="3")


@pytest.mark.parametrize(
    ("fields", "said"),
    [
        ({"return_number": 1, "number_of_returns": 2}, "return numbers were passed over"),
        ({"classification": np.where(STRIP & TREE, 1, 5)}, "None of the classes"),
        ({"classification": np.where(STRIP & ~TREE, 9, 1)}, "so it was filtered"),
    ],
)
def test_a_cloud_with_useless_fields_is_filtered(read, tmp_path, fields, said):
    points, notes = read(write_las(tmp_path / "a.las", XY, CANOPY, **fields))
    assert np.mean(np.isin(points["role"], [Role.GROUND, Role.WATER]) == ~TREE) > 0.99
    assert said in notes


def test_only_the_unclassified_tile_is_filtered(read, tmp_path):
    west = XY.real < CENTRE.real
    vendor = np.where(TREE | STRIP, 1, 2)[west]  # which leaves out true ground
    points, notes = read(
        write_las(tmp_path / "west.las", XY[west], CANOPY[west], classification=vendor),
        write_las(tmp_path / "east.las", XY[~west], CANOPY[~west], classification=1),
    )
    is_ground = points["role"] == Role.GROUND
    assert np.array_equal(is_ground[: west.sum()], vendor == 2)
    assert np.mean(is_ground[west.sum() :] == ~TREE[~west]) > 0.99
    assert "filtered east.las" in notes


def test_a_surveyed_dike_is_ground_and_a_sparse_scan_is_not(read, tmp_path):
    across = np.tile([-20, -10, -2, 2, 10, 20], 12)
    xy = CENTRE + across + 20j * (np.arange(72) // 6)
    xy += np.random.default_rng(0).normal(0, 0.2, (72, 2)) @ (1, 1j)
    np.savetxt(tmp_path / "a.txt", np.c_[xy.real, xy.imag, 5 + 4 * (abs(across) < 3)], "%.3f")
    points, notes = read(tmp_path / "a.txt")
    assert (points["role"] == Role.GROUND).all()
    assert "list of surveyed points" in notes
    assert "surveyed" not in read(tmp_path / "a.txt", kind="surface")[1]

    np.savetxt(tmp_path / "b.txt", np.c_[XY.real, XY.imag, CANOPY][::5], "%.3f")
    points, notes = read(tmp_path / "b.txt")
    assert np.mean(points["role"][TREE[::5]] == Role.GROUND) < 0.05
    assert "so it was filtered" in notes


def test_a_dike_in_cross_sections_is_relief_and_not_noise(tmp_path):
    across, along = (
        each.ravel() for each in np.meshgrid([-25, -12, -2, 2, 12, 25], range(-75, 76, 25))
    )
    xy = CENTRE + across + 1j * along + np.random.default_rng(0).normal(0, 0.1, len(along))
    np.savetxt(tmp_path / "a.txt", np.c_[xy.real, xy.imag, 5 + 4 * (abs(across) < 3)], "%.3f")
    heights = HILLS.sample(
        run_terrain([tmp_path / "a.txt"], tmp_path / "out", source_crs=UTM) / "dtm.vrt"
    )
    assert np.median(heights[:, 40]) == pytest.approx(9, abs=0.7)
    assert np.median(heights[:, 20]) == pytest.approx(5, abs=0.5)


def test_gridded_text_is_bare_ground_without_its_fill_value(read, tmp_path):
    xy = HILLS.grid.centres().ravel()
    tower = abs(xy - CENTRE) < 6
    void = xy.real > CENTRE.real + 30
    z = np.where(void, -99, HILLS.heights.ravel() + 9 * tower)
    np.savetxt(tmp_path / "a.xyz", np.c_[xy.real, xy.imag, z], "%.2f")
    points, notes = read(tmp_path / "a.xyz")
    assert points["z"] == pytest.approx(z[~void], abs=0.01)
    assert (points["role"] == Role.GROUND).all()
    assert "grid of 1 m" in notes
    assert "exactly -99" in notes
    points, _ = read(tmp_path / "a.xyz", kind="surface")
    assert (points["role"][tower[~void]] == Role.ABOVE).all()
    assert len(read(tmp_path / "a.xyz", nodata="none")[0]) == len(z)
    assert len(read(tmp_path / "a.xyz", nodata=f"-99,{z[0]:.2f}")[0]) < len(points)


def test_a_collar_moves_no_source_and_idle_options_are_named(tmp_path):
    inner = abs(HILLS.grid.centres() - CENTRE) < 30
    clipped = write_heights(tmp_path / "clipped.tif", np.where(inner, HILLS.heights, 0), HILLS.grid)
    sources = [clipped, HILLS.raster(tmp_path / "wide.tif", noise=0.1)]
    out = run_terrain(sources, tmp_path / "out", tension=2, ground_filter="spline")
    assert HILLS.score(out)["rmse"] < 0.2
    notes = " ".join(json.loads((out / "report.json").read_text())["notes"])
    for said in ("In clipped.tif, 56 %", "--tension has no", "--ground-filter has no"):
        assert said in notes

    job = open_channels(ChannelOptions.checked(None, raster=clipped, out=tmp_path / "a.gpkg"))
    assert np.nanmin(job.raster.read(job.raster.grid)) >= HILLS.heights.min() - 0.01


@pytest.mark.parametrize(
    ("options", "idle"),
    [
        ({}, []),
        ({"curve": "ground", "flake": "gaussian"}, ["--flake", "--curve"]),
        ({"radius": 5, "gridding": "I1"}, ["--gridding", "--radius"]),
        ({"method": "idw", "radius": 5, "gridding": "I1", "curve": "top"}, []),
        ({"method": "flakes", "flake": "gaussian", "tension": 1, "measure": "k1"}, ["--measure"]),
        ({"wavelength": 9, "weights": "rows", "layer": "a"}, ["--weights", "--layer"]),
        ({"zones": True, "grading": "none", "align": False}, ["--zones", "--no-align"]),
    ],
)
def test_options_that_cannot_act_say_so(options, idle):
    notes = TerrainOptions.checked(None, sources="a", out="b", **options).idle_notes(1, True)
    assert [note.split()[0] for note in notes] == idle


def test_idle_options_of_the_lines_say_so():
    lines = BreaklineOptions.checked(None, source="a", out="b", buffer=2)
    assert lines.idle_notes() == ["--buffer has no effect without --reference."]
    channels = ChannelOptions.checked(None, raster="a", out="b", routing="never", catchment=9)
    assert channels.idle_notes(False) == ["--catchment has no effect with --routing never."]
