"""The accuracy of `kachel terrain` on known terrains, and how its time and memory scale.

python -m benchmarks.terrain [accuracy|bohli|edges] [--seeds N]
python -m benchmarks.terrain water|change|rasters|flakes
python -m benchmarks.terrain speed [--density PER_M2] [--command terrain|ground]
"""

import argparse
import tempfile
from pathlib import Path

import laspy
import numpy as np
import pyproj
import rasterio
from scipy import ndimage

from benchmarks.support.command import timed_kachel
from benchmarks.support.height_sources import (
    CORNER,
    FORT_BRAGG,
    UTM,
    Truth,
    bohli,
    write_cloud,
    write_heights,
)
from benchmarks.support.trial import DATA
from data_catalog.jobs.terrain import open_terrain
from data_catalog.options.terrain import TerrainOptions
from flows.terrain import fuse
from models.geometry.grid import Grid
from models.simulate.dike import dike
from models.terrain.points import Role, as_points
from models.terrain.surfaces.idw import InverseDistance
from tasks.step import unrecorded

# The surface, the kind of errors, and the grading curve that suits them.
BOHLI_CASES = (
    ("plane", "two-sided", "neutral"),
    ("slope", "positive", "ground"),
    ("cones", "negative", "top"),
    ("cones", "none", "top"),
)
STRIP_POINTS = 250_000  # a large cloud is made in strips, to bound the memory


def run_terrain(sources: list[Path], out: Path, **options: object) -> Path:
    """Run the flow's steps without Prefect around them, by default at 1 m. Returns `out`."""
    options = {"resolution": 1} | options
    with unrecorded():
        fuse(open_terrain(TerrainOptions.checked(None, sources=sources, out=out, **options)))
    return out


def print_row(*cells: object) -> None:
    texts = [f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells]
    print(f"| {' | '.join(texts)} |", flush=True)


def accuracy(work: Path, seeds: int) -> None:
    """Flawed sources that are drawn from Fort Bragg."""
    truth = Truth.read()

    def pair(seed: int, cloud_noise: float, raster_noise: float) -> list[Path]:
        cloud = truth.cloud(work / "a.laz", seed, noise=cloud_noise, blunders=0.01, hole=140)
        shift = 3 * np.exp(2j * seed)
        raster = truth.raster(work / "b.tif", seed, noise=raster_noise, shift=shift, lift=1.5)
        return [cloud, raster]

    def good(seed: int, hole: float = 0) -> list[Path]:
        return [truth.cloud(work / "a.laz", seed, hole=hole)]

    def poor(seed: int) -> list[Path]:
        smooth = truth.raster(work / "b.tif", seed, pixel=1, noise=0, warp=1.5, blur=2)
        coarse = truth.raster(
            work / "c.tif", seed, pixel=30, noise=2, lift=3, shift=8 + 5j, blur=12
        )
        return [smooth, coarse]

    cases = [
        ("points 0.1 m, raster 0.4 m", lambda seed: pair(seed, 0.1, 0.4)),
        ("points 0.03 m, raster 0.15 m", lambda seed: pair(seed, 0.03, 0.15)),
        ("points 0.3 m, raster 1 m", lambda seed: pair(seed, 0.3, 1)),
        ("points 0.5 m, raster 0.2 m", lambda seed: pair(seed, 0.5, 0.2)),
        ("points with the hole, alone", lambda seed: good(seed, 140)),
        ("the same with the two poor sources", lambda seed: good(seed, 140) + poor(seed)),
        ("points without a hole, alone", good),
        ("the same with the two poor sources", lambda seed: good(seed) + poor(seed)),
    ]
    print_row("Sources", "RMSE (m)", "Within 1σ", "Within 2σ")
    for name, make_sources in cases:
        table = []
        for seed in range(1, seeds + 1):
            score = truth.score(run_terrain(make_sources(seed), work / "out"))
            table.append([score["rmse"], score["within_1"], score["within_2"]])
        print_row(name, *(f"{mean:.4f}" for mean in np.mean(table, axis=0)))


def inner_rmse(truth: Truth, heights: np.ndarray) -> float:
    """The RMSE in metres without a border of ten cells, as Bohli scores it."""
    errors = heights.reshape(truth.grid.shape) - truth.heights
    return float(np.sqrt(np.mean(errors[10:-10, 10:-10] ** 2)))


def bohli_surfaces(work: Path, seeds: int) -> None:
    """Bohli's synthetic surfaces, with one seed: plain IDW, his grading, and the default."""
    print_row("Surface, errors, curve", "Ungraded", "idw", "elastic")
    for surface, errors, curve in BOHLI_CASES:
        truth, xy, z = bohli(surface, errors)
        cloud = write_cloud(work / "a.laz", xy, z, classification=np.full(len(z), 2))
        ungraded = InverseDistance(5.0).interpolate(as_points(xy, z), truth.grid.centres().ravel())[
            0
        ]
        rmses = [inner_rmse(truth, ungraded)]
        for options in ({"method": "idw", "curve": curve, "grading": "V2"}, {}):
            out = run_terrain([cloud], work / "out", **options)
            rmses.append(inner_rmse(truth, truth.sample(out / "dtm.vrt")))
        print_row(f"{surface}, {errors}, {curve}", *rmses)


def dike_cloud(path: Path, seed: int, size: int = 200) -> tuple[Truth, np.ndarray]:
    """Write a cloud of a synthetic dike on `size` × `size` metres.

    Returns:
        The truth, and a mask of its cells that lie within 2 m of an edge.
    """
    scene = dike(seed, size=size)
    xy, z = scene.points(seed, 1.5, 0.06)
    write_cloud(path, xy + CORNER, z)
    grid = Grid(1.0, int(CORNER.real), -int(CORNER.imag) - size, size, size)
    local = grid.centres().ravel() - CORNER
    edge_distance = abs(scene.offset(local)[:, None] - np.array(scene.offsets)).min(axis=1)
    truth = Truth(grid, scene.heights(local).reshape(grid.shape))
    return truth, edge_distance.reshape(grid.shape) < 2


def edges(work: Path, seeds: int) -> None:
    """The error at a dike's edges, without and with break lines."""
    runs = {
        "constant weights": {"weights": "constant"},
        "default": {},
        "--breaklines auto": {"breaklines": "auto"},
    }
    table = []
    for seed in range(1, seeds + 1):
        truth, near_edge = dike_cloud(work / "a.laz", seed)
        rmses = []
        for options in runs.values():
            errors = truth.errors(run_terrain([work / "a.laz"], work / "out", **options))
            rmses.append(np.sqrt(np.nanmean(errors[near_edge] ** 2)))
        table.append(rmses)
    worst_ratio = max(with_lines / constant for constant, _, with_lines in table)
    print_row("RMSE within 2 m of the edges", *runs, "worst ratio")
    print_row(f"mean of {seeds} seeds", *np.mean(table, axis=0), worst_ratio)


def water(work: Path, seeds: int) -> None:
    """Real lakes without the points that their vendors classed as water, scored at those."""
    print_row("Cloud", "Points on water", "Marked", "RMSE (m)", "Median σ (m)", "Within 2σ")
    for name, crs in (("classified/lake.laz", "EPSG:26913"), ("las-tiles/Topography.laz", None)):
        cloud = laspy.read(DATA / "terrain" / name)
        is_water = np.asarray(cloud.classification) == Role.WATER
        x, y, z = cloud.xyz[is_water].T
        cloud.points = cloud.points[~is_water]
        cloud.write(work / "a.laz")
        out = run_terrain([work / "a.laz"], work / "out", resolution=None, source_crs=crs or [])
        layers = []
        for layer in ("dtm", "uncertainty", "water"):
            with rasterio.open(out / f"{layer}.vrt") as dataset:
                layers.append(np.ravel(list(dataset.sample(zip(x, y, strict=True)))))
        heights, sigma, classes = layers
        errors = heights - z
        rmse = np.sqrt(np.mean(errors**2))
        within = np.mean(abs(errors) <= 2 * sigma)
        print_row(name, len(z), np.mean(classes == 1), rmse, float(np.median(sigma)), within)


def change(work: Path, seeds: int) -> None:
    """Pits and heaps in a new survey of 200 m, within Fort Bragg's real model of 2012."""
    old = Truth.read(FORT_BRAGG.with_name("elevation_2012.tif"))
    from_middle = old.grid.centres() - old.grid.centre
    distance = abs(from_middle)
    is_surveyed = np.maximum(abs(from_middle.real), abs(from_middle.imag)) < 100
    changes = {
        "none": 0 * distance,
        "quarry": -12 * ((90 - distance) / 25).clip(0, 1),
        "spoil heap": 0.15 * (85 - distance).clip(0),
        "layer of 0.6 m": 0.6 * ((80 - distance) / 3).clip(0, 1),
    }
    print_row("Change", "Untouched land moved by (m)", "Planted (m³)", "Mapped (m³)")
    for name, planted in changes.items():
        new = Truth(old.grid, Truth.read().heights + planted, old.crs)
        random = np.random.default_rng(1)
        xy = new.places(random, 1)
        offsets = xy - old.grid.centre
        xy = xy[np.maximum(abs(offsets.real), abs(offsets.imag)) < 100]
        z = new.at(xy) + random.normal(0, 0.03, len(xy))
        survey = write_cloud(work / "a.laz", xy, z, old.crs, classification=np.full(len(z), 2))
        model = write_heights(work / "b.tif", old.heights, old.grid, old.crs)
        out = run_terrain([survey, model], work / "out")
        moved = np.sqrt(np.nanmean(old.errors(out)[~is_surveyed] ** 2))
        mapped = np.nansum(old.sample(out / "change.vrt"))
        print_row(name, float(moved), round(planted.sum()), round(mapped))


def rasters(work: Path, seeds: int) -> None:
    """The stated uncertainty of one raster of Fort Bragg, with errors that neighbours share."""
    truth = Truth.read()

    def noise(sigma: float, correlation: float) -> np.ndarray:
        white = np.random.default_rng(1).normal(size=truth.grid.shape)
        field = ndimage.gaussian_filter(white, correlation)
        return sigma * field / field.std()

    cases = {
        "whole metres": truth.heights.round(),
        "white noise of 0.3 m": truth.heights + noise(0.3, 0),
        "0.3 m, correlated over 1 px": truth.heights + noise(0.3, 1),
        "0.3 m, correlated over 3 px": truth.heights + noise(0.3, 3),
        "0.3 m, correlated over 10 px": truth.heights + noise(0.3, 10),
    }
    print_row("Raster", "RMSE (m)", "Within 1σ", "Within 2σ")
    for name, heights in cases.items():
        source = write_heights(work / "a.tif", heights, truth.grid, truth.crs)
        score = truth.score(run_terrain([source], work / "out"))
        print_row(name, score["rmse"], score["within_1"], score["within_2"])


def flakes(work: Path, seeds: int) -> None:
    """The flakes beside the elastic grid, on points from Fort Bragg with 1 % of blunders."""
    truth = Truth.read()
    cloud = truth.cloud(work / "a.laz", blunders=0.01)
    runs = {flake: {"method": "flakes", "flake": flake} for flake in ("ritz", "gaussian")}
    elastic = None
    print_row("Surface", "RMSE (m)", "Within 2σ", "RMS from elastic (m)")
    for name, options in ({"elastic": {}} | runs).items():
        out = run_terrain([cloud], work / "out", **options)
        errors = truth.errors(out)
        elastic = errors if elastic is None else elastic
        score = truth.score(out)
        print_row(name, score["rmse"], score["within_2"], np.sqrt(np.mean((errors - elastic) ** 2)))


def wooded_town(path: Path, count: int, density: float) -> Path:
    """Write hills with houses and woods: unclassified, without return numbers, in scan order."""
    side = np.sqrt(count / density)
    random = np.random.default_rng(0)
    header = laspy.LasHeader(point_format=6, version="1.4")
    header.scales = np.full(3, 0.001)
    header.offsets = np.array([CORNER.real, CORNER.imag, 0])
    header.add_crs(pyproj.CRS(UTM))
    strips = count // STRIP_POINTS
    with laspy.open(path, "w", header=header) as writer:
        for strip in range(strips):
            x = random.uniform(0, side, STRIP_POINTS)
            y = (strip + np.sort(random.random(STRIP_POINTS))) * side / strips
            hills = 20 * np.sin(x / 210) * np.cos(y / 170)
            ripples = 2 * np.sin(x / 23 + y / 31)
            ground = 300 + hills + ripples + random.normal(0, 0.05, STRIP_POINTS)

            land_use = np.sin(x / 90) * np.sin(y / 120)
            on_house = (land_use < -0.3) & (x % 40 < 16) & (y % 35 < 12)
            on_tree = (land_use > 0.3) & (random.random(STRIP_POINTS) < 0.6)
            tree_heights = random.uniform(1, 22, STRIP_POINTS)

            points = laspy.ScaleAwarePointRecord.zeros(STRIP_POINTS, header=header)
            points.x = x + CORNER.real
            points.y = y + CORNER.imag
            points.z = ground + np.select([on_house, on_tree], [7, tree_heights], 0)
            writer.write_points(points)
    return path


def speed(work: Path, command: str, density: float) -> None:
    """The time and the peak memory for one and for ten million points."""
    runs = {}
    for name, count in (("warm-up", STRIP_POINTS), ("1 million", 10**6), ("10 million", 10**7)):
        cloud = wooded_town(work / "in.laz", count, density)
        flags = {
            "ground": ["--out", work / f"{name}.laz"],
            "terrain": ["--out", work / name, "--resolution", 1],
        }[command]
        runs[name] = timed_kachel(work / "log.json", command, cloud, *flags)

    print_row(f"kachel {command}, {density:g} points/m²", "Seconds", "Peak MB")
    for name in ("1 million", "10 million"):
        print_row(name, f"{runs[name]['seconds']:.1f}", round(runs[name]["peak_mb"]))
    small = runs["1 million"]
    large = runs["10 million"]
    time_ratio = large["seconds"] / 10 / small["seconds"]
    print_row("Ratio per point, and of the peaks", time_ratio, large["peak_mb"] / small["peak_mb"])
    slowest = sorted(large["stages"].items(), key=lambda stage: -stage[1]["seconds"])[:8]
    texts = [
        f"{name} {stage['seconds']:.1f} s ({stage['cpu']:.1f} s of CPU)" for name, stage in slowest
    ]
    print(", ".join(texts))


def main() -> None:
    tables = {"accuracy": accuracy, "bohli": bohli_surfaces, "edges": edges}
    tables |= {"water": water, "change": change, "rasters": rasters, "flakes": flakes}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", nargs="?", choices=[*tables, "speed"], default="accuracy")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--density", type=float, default=1.0)
    parser.add_argument("--command", choices=["terrain", "ground"], default="terrain")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as work:
        if arguments.what == "speed":
            speed(Path(work), arguments.command, arguments.density)
        else:
            tables[arguments.what](Path(work), arguments.seeds)


if __name__ == "__main__":
    main()
