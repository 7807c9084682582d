"""Surveyors' lists, soundings and gridded text, with their columns, units and order."""

import gzip

import numpy as np
import pytest

from data_catalog.jobs.terrain import open_terrain
from data_catalog.options.terrain import TerrainOptions
from data_catalog.readers.heights import text_cloud
from data_catalog.readers.heights.text_cloud import TextCloud
from models.errors import InputError
from tests.support import CORNER, CRS, write_raster, write_zip

RANDOM = np.random.default_rng(0)
XY = (CORNER + RANDOM.uniform(0, 40, 60) - 1j * RANDOM.uniform(0, 40, 60)).round(3)
Z = RANDOM.uniform(300, 302, 60).round(3)
CODES = ["GND", "GND", "TOP OF BANK", "", "TOE 2"]


def listing(form, header="", z=Z):
    lines = [
        form.format(
            x=f"{xy.real:.3f}",
            y=f"{xy.imag:.3f}",
            z=f"{height:.4f}",
            n=1000 + k % 40,  # two surveys, each numbered from 1000
            t=f"{345600 + k // 2 / 7:.5f}",
            code=CODES[k % 5],
            number=["12", "12", ""][k % 3],
        )
        for k, (xy, height) in enumerate(zip(XY, z, strict=True))
    ]
    return "\n".join([*header.splitlines(), *lines, ""])


def job_of(folder, *sources, **options):
    options = {"sources": sources, "out": folder / "out", "source_crs": CRS} | options
    return open_terrain(TerrainOptions.checked(None, **options))


def points_of(file):
    batches = list(file.read_part(0))
    z = np.concatenate([batch.z for batch in batches]) * file.metres_per_height
    return np.concatenate([batch.xy for batch in batches]), z


# Each with what a note must say, if anything.
LISTS = {
    "repeated numbers": (listing("{n},{x},{y},{z},GND"), "2, 3 and 4 were taken"),
    "codes in words": (listing("{n} {x} {y} {z} {code}"), "2, 3 and 4 were taken"),
    "codes in words, headed": (listing("{n} {x} {y} {z} {code}", "Pt E N RL Code"), ""),
    "numeric codes left out": (listing("{x} {y} {z} {number}"), "1, 2 and 3 were taken"),
    "a code before x": (listing("{n};GND;{x};{y};{z}"), "3, 4 and 5 were taken"),
    "level": (listing("{n},{x},{y},{z},{code}", "Pt,Easting,Northing,Level,Code"), ""),
    "N is the number": (listing("{n};{x};{y};{z}", "N;X;Y;Z"), ""),
    "ArcGIS": (listing("{n},{z},{y},{x}", "FID,POINT_Z,POINT_Y,POINT_X"), ""),
    "z_ft": (listing("{x},{y},{z}", "x,y,z_ft", Z / 0.3048), ""),
    "all with units": (listing("{y},{x},{z},{n}", "North_m,East_m,ElevFt,i", Z / 0.3048), ""),
    "a datum too": (listing("{x},{y},{z}", 'x,y,"Elevation (ft, NAVD88)"', Z / 0.3048), ""),
    "an antenna": (listing("{x};{y};1.8;{z}", "E;N;Antenna height;Ortho height"), ""),
    "level beside z": (listing("{x},{y},1,{z}", "x,y,level,z"), ""),
    "depth beside level": (listing("{x},{y},1.5,{z}", "x,y,Depth,Level"), ""),
    "north first": (listing("{n},{y},{x},{z},{code}"), "north before east"),
    "x is north": (listing("{y};{x};{z}", "X;Y;H"), "north before east"),
    "a time first": (listing("{t} {x} {y} {z} {n}"), "2, 3 and 4 were taken"),
    "a number and a time": (listing("{n} {t} {x} {y} {z}"), "3, 4 and 5 were taken"),
    "a time last": (listing("{x} {y} {z} {t}"), "1, 2 and 3 were taken"),
}


@pytest.mark.parametrize(("text", "said"), LISTS.values(), ids=LISTS)
def test_a_list_gives_its_points_as_a_source_and_as_check_points(tmp_path, text, said):
    path = tmp_path / "list.txt"
    path.write_text(text)
    job = job_of(tmp_path, path, checkpoints=path)
    for xy, z in (
        points_of(job.sources[0].files[0]),
        (job.checkpoints.positions, job.checkpoints.heights),
    ):
        assert xy == pytest.approx(XY, abs=1e-6, rel=0)
        assert z == pytest.approx(Z, abs=1e-4)
    assert said in job.notes[0] if said else not job.notes
    assert job.sources[0].pixel is None


@pytest.mark.parametrize(
    ("heading", "values", "crs"),
    [
        ("Depth (m)", Z, CRS),
        ("Tiefe_cm", 100 * Z, CRS),
        ("depth", -Z, CRS),
        ("depth", Z, f"{CRS}+5715"),
        ("z", Z, f"{CRS}+5715"),
    ],
)
def test_depths_lie_below_zero(tmp_path, heading, values, crs):
    path = tmp_path / "soundings.csv"
    path.write_text(listing("{x},{y},{z}", f"x,y,{heading}", values))
    job = job_of(tmp_path, path, source_crs=crs, checkpoints=path)
    assert points_of(job.sources[0].files[0])[1] == pytest.approx(-Z)
    assert job.checkpoints.heights == pytest.approx(-Z)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (listing("{n} {x} {y} {z} {code}") + "BM 7 600001.5 5400000.5 301.5 NAIL", "line 61: it"),
        (listing("{n} {x} {y} {z} {number}") + "7 600001.5 5400000.5 12", "it has 4 cells"),
        (listing("{x} {y} {z}") + "600001.5 5400000.5 301.5 600002.5 5400001.5 301.5", "6 cells"),
        (listing("{x},{y},{z}") + "#REF!,5400000.5,301.5", "line 61: x is '#REF!'"),
        (listing("{x},{y},{z},{t}") + "n/a,5400000.5,301.5,1.5", "line 61: x is 'n/a'"),
        (listing("{x},{y},{z}", "x_ft,y_ft,z_ft"), "gives x in another unit"),
        (listing("{x},{y},{z},{z}", "x,y,ortho height,ellipsoid height"), "not name one x, y"),
    ],
)
def test_a_list_that_could_be_misread_is_refused(tmp_path, text, cause):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(InputError, match=cause):
        points_of(job_of(tmp_path, tmp_path / "a.txt").sources[0].files[0])


def test_a_summit_in_feet_is_a_height(tmp_path):
    path = tmp_path / "a.txt"
    path.write_text(listing("{x} {y} {z} {n}", z=40 * Z))
    job = job_of(tmp_path, path, checkpoints=path, height_unit="ft")
    assert points_of(job.sources[0].files[0])[1] == pytest.approx(40 * 0.3048 * Z)
    assert job.checkpoints.heights == pytest.approx(40 * 0.3048 * Z)


def test_heights_in_whole_millimetres_are_not_taken_for_northings(tmp_path):
    table = np.c_[XY.real, XY.imag, 1000 * Z, Z / 10]
    np.savetxt(tmp_path / "a.txt", table, "%.3f %.3f %.0f %.2f")
    assert TextCloud.open(tmp_path / "a.txt").names[:3] == ("x", "y", "z")


def test_another_source_shows_that_north_comes_first_where_both_orders_are_possible(tmp_path):
    raster = write_raster(tmp_path / "a.tif", np.ones((30, 30), "f4"), crs="EPSG:27700")
    (tmp_path / "b.csv").write_text(listing("{y},{x},{z}"))
    job = job_of(tmp_path, raster, tmp_path / "b.csv", source_crs=[])
    assert points_of(job.sources[1].files[0])[0] == pytest.approx(XY, abs=1e-6, rel=0)


def nodes(columns, rows, step=1.0):
    return (np.arange(columns) + 1j * np.arange(rows)[:, None]).ravel() * step


def scattered(count, side):
    return np.random.default_rng(1).uniform(0, side, (count, 2)) @ (1, 1j)


SQUARE = nodes(100, 100)
GRIDS = {
    "by rows": (SQUARE + 0.5 + 0.5j, 1),
    "by columns": (-1j * nodes(100, 100, 0.25), 0.25),
    "shuffled": (np.random.default_rng(0).permutation(5 * SQUARE), 5),
    "a corridor": (SQUARE[abs(SQUARE.real - SQUARE.imag) < 5], 1),
    "rows longer than the head": (nodes(900, 12, 2), 2),
    "a repeated edge": (np.r_[SQUARE[:300], SQUARE[200:]], 1),
    "a cloud": (scattered(5000, 60), None),
    "a cloud in whole metres": (scattered(5000, 60).round(), None),
    "a dense cloud in decimetres": (scattered(5000, 8).round(1), None),
    "cross-sections": (nodes(40, 8).real + 25j * nodes(40, 8).imag, None),
    "a turned grid": (SQUARE * np.exp(0.3j), None),
}


@pytest.mark.parametrize(("offsets", "step"), GRIDS.values(), ids=GRIDS)
def test_a_grid_is_told_from_a_cloud(tmp_path, monkeypatch, offsets, step):
    monkeypatch.setattr(text_cloud, "HEAD_BYTES", 2**14)
    monkeypatch.setattr(text_cloud, "PROBES", 7)
    xy = CORNER + offsets
    noise = 0 if step else np.random.default_rng(0).normal(0, 0.1, len(xy))
    np.savetxt(tmp_path / "a.xyz", np.c_[xy.real, xy.imag, 300 + noise + offsets.real / 9], "%.2f")
    assert TextCloud.open(tmp_path / "a.xyz").steps == (step and (step, step))


def test_a_grid_in_rounded_degrees(tmp_path):
    offsets = nodes(40, 40)
    table = np.c_[10 + offsets.real / 2400, 55 + offsets.imag / 3600, offsets.real]
    np.savetxt(tmp_path / "a.csv", table, "%.6f", ",", header="lon,lat,elevation", comments="")
    (source,) = job_of(tmp_path, tmp_path / "a.csv", source_crs=[]).sources
    assert source.pixel == pytest.approx(np.sqrt(26.66 * 30.92), rel=0.01)


@pytest.mark.parametrize("packing", ["zip", "zips", "gzip", "nested"])
def test_packed_tiles_are_one_raster(tmp_path, packing):
    tiles = {}
    for k in range(2):
        xy = CORNER + 20 * k + nodes(20, 20)
        tiles[f"t{k}.txt"] = "".join(f"{p.real} {p.imag} 300.5\n" for p in xy).encode()
    licence = {"licence.txt": b"Open data, by the survey office.\n"}
    delivery = tmp_path / "delivery"
    delivery.mkdir()
    for name, content in tiles.items():
        if packing == "gzip":
            (delivery / f"{name}.gz").write_bytes(gzip.compress(content))
        else:
            write_zip(delivery / f"{name}.zip", {name: content} | licence)
    if packing in ("zip", "nested"):
        zips = {path.name: path.read_bytes() for path in delivery.iterdir()}
        delivery = write_zip(tmp_path / "all.zip", tiles | licence if packing == "zip" else zips)
    (source,) = job_of(tmp_path, delivery, accuracy={delivery.name: 0.2}).sources
    assert ([file.path.name for file in source.files], source.pixel) == (list(tiles), 1)
    assert source.accuracy == 0.2


def test_a_cut_gzip_is_refused(tmp_path):
    (tmp_path / "a.xyz.gz").write_bytes(gzip.compress(listing("{x} {y} {z}").encode())[:-30])
    with pytest.raises(InputError, match=r"a\.xyz\.gz: it is truncated"):
        job_of(tmp_path, tmp_path / "a.xyz.gz")
