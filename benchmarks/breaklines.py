"""Break lines: `python -m benchmarks.breaklines accuracy|snake|real|speed`."""

import argparse
import sys
import tempfile
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import astuple, replace
from functools import partial
from pathlib import Path
from unittest import mock

import geopandas
import numpy as np
import shapely

from benchmarks.support.lines.creeks import write_heights
from benchmarks.support.lines.earthworks import (
    branching,
    height_above_ground,
    loose_ends,
    poor_survey,
    rounded,
    smooth_hills,
)
from benchmarks.support.lines.errors import line_errors
from benchmarks.support.lines.steps import breaklines_of, timed_with_cpu
from benchmarks.support.tables import markdown
from benchmarks.support.trial import DATA
from data_catalog.options.breaklines import BreaklineOptions
from flows.launch import run
from infra.runtime import Runtime
from models.geometry.grid import Grid
from models.lines.breaklines import refinement
from models.lines.scoring import score_lines
from models.simulate.dike import Earthwork, dike, wall, winding

TERRAIN = DATA / "terrain"
SEEDS = range(100, 110)
# Of the river's 12 lines. The others outline its hydraulic model, its gravel bars and its sills.
BANKS = [2, 3]
START_UP_SIDE = 50  # cells of a raster so small that its time is that of starting
Survey = Callable[[Earthwork, int], tuple[np.ndarray, np.ndarray]]
CASES: dict[str, tuple[Callable[[int], Earthwork], Survey]] = {
    "Dike": (dike, Earthwork.points),
    "Dike, by tracing": (dike, Earthwork.points),
    "Noise of 0.18 m": (dike, lambda scene, seed: scene.points(seed, noise=0.18)),
    "0.35 points/m²": (dike, lambda scene, seed: scene.points(seed, density=0.35)),
    "Raster of 1 m": (dike, Earthwork.pixels),
    "Raster of 2 m": (dike, lambda scene, seed: scene.pixels(seed, 2)),
    "Slopes of 1:5": (lambda seed: dike(seed, height=2, run=5), Earthwork.points),
    "Crown of 2 m": (lambda seed: dike(seed, height=2, crown=2), Earthwork.points),
    "Undulating hillside": (
        lambda seed: replace(dike(seed), tilt=0.15, undulation=1),
        Earthwork.points,
    ),
    "Ditch, 5 m wide": (lambda seed: winding(seed, (-2.5, 0, 2.5), (0, -1.2, 0)), Earthwork.points),
    "Wall, 2 m high": (wall, Earthwork.points),
    "Raster smoothed by σ = 2 m": (dike, partial(rounded, sigma=2, smooth_noise=True)),
    "Raster smoothed by σ = 3 m": (dike, partial(rounded, sigma=3, smooth_noise=True)),
    "Ground rounded by σ = 2 m": (dike, partial(rounded, sigma=2)),
    "Ground rounded by σ = 3 m": (dike, partial(rounded, sigma=3)),
}
BRANCHING = {"dikes": dike(0, 100), "ditches": winding(0, (-2.5, 0, 2.5), (0, -1.2, 0), 100)}
# Poorly surveyed scenes, each with the ways in which its lines can be placed. A way is given as
# the name in `models.lines.breaklines` that is replaced, and what replaces it.
POOR_SCENES: dict[str, tuple[Callable[[int], Earthwork], dict[str, tuple[str, object] | None]]] = {
    "Faint dike": (
        lambda seed: dike(seed, height=1.5, run=4),
        {
            "snake": None,
            "tracing": ("refinement._by_snake", refinement._by_tracing),
            "neither": ("refinement._by_snake", lambda _, start: start),
            "rough lines": ("refinement._by_snake", lambda _, start: 0 * start),
        },
    ),
    "Wall, 1 m high": (
        lambda seed: wall(seed, height=1),
        {"snake": None, "no snake": ("walls.ITERATIONS", 0)},
    ),
}


HEADINGS = [
    "Scene",
    "Completeness",
    "Correctness",
    "Plan, mean",
    "Plan, RMS (stated)",
    "Height, RMS (stated)",
    "Lines",
]


def accuracy() -> None:
    """Prints each scene's means over the seeds, with the worst seed's shares in brackets."""
    print(markdown(HEADINGS))
    for name, (make_scene, survey) in CASES.items():
        rows = []
        for seed in SEEDS:
            scene = make_scene(seed)
            lines = breaklines_of(
                *survey(scene, seed), method="trace" if "tracing" in name else "snake"
            )
            sigmas = [(line.sigma_plan, line.sigma_height) for line in lines]
            stated = np.average(sigmas, axis=0, weights=[line.length for line in lines])
            errors = line_errors(lines, scene.lines())
            if isinstance(survey, partial):  # the true edges lie off the rounded ground
                errors = replace(
                    errors, height_rms=height_above_ground(lines, scene, survey.keywords["sigma"])
                )
            rows.append((*astuple(errors), *stated, len(lines), len(scene.lines())))
        complete, correct, mean, plan, height, sigma_plan, sigma_height, found, true = np.mean(
            rows, axis=0
        )
        worst_complete, worst_correct, *_ = np.min(rows, axis=0)
        cells = [
            name,
            f"{100 * complete:.1f} % ({100 * worst_complete:.1f} %)",
            f"{100 * correct:.1f} % ({100 * worst_correct:.1f} %)",
            f"{mean:.3f} m",
            f"{plan:.2f} ({sigma_plan:.2f}) m",
            f"{height:.3f} ({sigma_height:.3f}) m",
            f"{found * len(SEEDS):.0f} of {true * len(SEEDS):.0f}",
        ]
        print(f"| {' | '.join(cells)} |", flush=True)
    empty = sum(not breaklines_of(*smooth_hills(seed)) for seed in range(100, 120))
    print(f"Smooth hills: {empty} of 20 have no line", flush=True)
    for name, section in BRANCHING.items():
        counts = np.zeros(2, int)
        for seed in SEEDS:
            survey_points = branching(seed, section)
            counts[0] += loose_ends(breaklines_of(*survey_points), section.size)
            with mock.patch("tasks.lines.breaklines.joined", lambda lines, *_: lines):
                counts[1] += loose_ends(breaklines_of(*survey_points), section.size)
        print(f"Branching {name}: {counts[0]} loose ends, and {counts[1]} without joining")


def snake() -> None:
    """Prints what the snakes earn on faint edges in noisy points of uneven density, with gaps."""
    for name, (make_scene, ways) in POOR_SCENES.items():
        scenes = [make_scene(seed) for seed in SEEDS]
        surveys = [poor_survey(scene, seed) for scene, seed in zip(scenes, SEEDS, strict=True)]
        for way, change in ways.items():
            with (
                mock.patch(f"models.lines.breaklines.{change[0]}", change[1])
                if change
                else nullcontext()
            ):
                rows = [
                    astuple(line_errors(breaklines_of(*points, rounded=False), scene.lines()))
                    for scene, points in zip(scenes, surveys, strict=True)
                ]
            complete, correct, _, plan, height = np.mean(rows, axis=0)
            print(
                f"{name}, {way}: completeness {complete:.1%}, correctness {correct:.1%}, "
                f"RMS {plan:.3f} m in plan and {height:.3f} m in height",
                flush=True,
            )


def real(folder: Path) -> None:
    """Scores a river and a salt marsh, and leaves their lines and pictures in the folder."""
    river = TERRAIN / "river-breaklines-telemac"
    marsh = TERRAIN / "saltmarsh-fel"
    jobs = {
        "river": (river / "dem-utm33n.tif", river / "breaklines.shp", 4),
        "marsh": (marsh / "FEL_DEM_clip.bil", marsh / "FEL_DEM_clip_ref.bil", 2),
    }
    with Runtime() as runtime:
        for name, (source, reference, buffer) in jobs.items():
            options = BreaklineOptions(
                source=source, out=folder / f"{name}.gpkg", reference=reference, buffer=buffer
            )
            check = "data_catalog.jobs.breaklines:open_breaklines"
            print(run("flows.breaklines:breaklines", check, options, runtime=runtime).summary())
    found = geopandas.read_file(folder / "river.gpkg").geometry.to_numpy()
    drawn = geopandas.read_file(river / "breaklines.shp").geometry.to_numpy()
    banks = score_lines(found, drawn[BANKS], 4)
    figures = f"completeness {banks.completeness:.1%}, RMS {banks.rms_m:.2f} m"
    print(f"The river's two banks alone, within 4 m: {figures}")


def speed(folder: Path, side: int) -> None:
    """Times the whole command on rasters of 1 m with a dike every 250 m."""
    runs = {}
    for size in (START_UP_SIDE, START_UP_SIDE, side, round(side * 10**0.5)):  # the first compiles
        source = _write_dikes(folder / f"{size}.tif", size)
        out = folder / f"{size}.gpkg"
        runs[size] = timed_with_cpu(
            [sys.executable, "-m", "kachel", "breaklines", source, "--out", out]
        )
    start_up = runs.pop(START_UP_SIDE)
    print(f"Start-up: {start_up['seconds']:.1f} s ({start_up['cpu']:.1f} s of CPU)")
    for size, figures in runs.items():
        lines = geopandas.read_file(folder / f"{size}.gpkg").geometry
        microseconds = (figures["cpu"] - start_up["cpu"]) / size**2 * 1e6
        print(
            f"{size:,} × {size:,} cells, {shapely.length(lines).sum() / 1000:.0f} km of lines: "
            f"{figures['seconds']:.1f} s ({figures['cpu']:.1f} s of CPU), "
            f"{microseconds:.1f} µs of CPU a cell beyond start-up, "
            f"peak {figures['peak_mb']:,.0f} MB"
        )


def _write_dikes(path: Path, size: int) -> Path:
    steps = np.arange(size)
    from_axis = (steps[:, None] + 15 * np.sin(steps / 30)) % 250 - 125
    ground = np.random.default_rng(0).normal(10, 0.05, from_axis.shape)
    heights = np.clip(4.5 - np.abs(from_axis) / 2, 0, 3) + ground
    return write_heights(
        path, heights.astype("float32"), Grid(1.0, 600_000, -5_400_000, size, size)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["accuracy", "snake", "real", "speed"])
    parser.add_argument(
        "--keep", type=Path, help="A folder in which the lines and their pictures stay."
    )
    parser.add_argument(
        "--side", type=int, default=1000, help="Of the smaller raster for speed, in cells."
    )
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = arguments.keep or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        if arguments.what == "accuracy":
            accuracy()
        elif arguments.what == "snake":
            snake()
        elif arguments.what == "real":
            real(folder)
        else:
            speed(folder, arguments.side)


if __name__ == "__main__":
    main()
