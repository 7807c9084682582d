"""Channels: `python -m benchmarks.channels accuracy|faint|valleys|real|speed|scale`."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import shapely

from benchmarks.support.lines import real_channels, timing
from benchmarks.support.lines.creeks import creek, faint_image, flat
from benchmarks.support.lines.steps import channels_of, observations_of
from benchmarks.support.lines.valleys import valley
from models.lines.channels.energy import Weights
from models.lines.channels.extraction import GROWING_TEMPERATURE
from models.lines.channels.forest import empty_forest
from models.lines.channels.sampler import anneal, temperatures
from models.lines.channels.sites import find_sites
from models.lines.scoring import score_lines

SEEDS = range(100, 110)  # the defaults were chosen on others
MAX_OUTLET_ERROR_M = 10
VARIANTS: dict[str, dict] = {
    "defaults": {},
    "without the sampler": {"effort": 0},
    "tiles of 128 px": {"tile_size": 128},
    "from an empty graph": {"start": "empty"},
    "the same, logarithmic cooling": {"start": "empty", "cooling": "logarithmic"},
}
FAINT_VARIANTS: dict[str, dict] = {
    f"sensitivity {sensitivity}, effort {effort}": {"sensitivity": sensitivity, "effort": effort}
    for sensitivity in (1, 1.5, 2)
    for effort in (0, 1)
}
SCORE_BINS = [0, 0.5, 0.7, 1.01]
VALLEYS: dict[str, dict] = {
    "a stream 10 m wide": {},
    "no banks": {"depth": 0},
    "a road": {"obstacle": "road"},
    "a lake": {"obstacle": "lake"},
    "a lake without heights": {"obstacle": "void"},
    "a wetland": {"obstacle": "wetland"},
}
VALLEY_PIXEL_M = 2
NEAR_BED_M = 12  # within which a line is taken to stand for the stream


def accuracy() -> None:
    """Prints each variant's figures over ten creeks, and how many bare flats stay empty."""
    scenes = {seed: creek(seed) for seed in SEEDS}
    default_quality = None
    for name, options in VARIANTS.items():
        rows = []
        for scene in scenes.values():
            streams = channels_of(scene.heights, scene.grid, **options)
            score = score_lines(streams.lines, scene.lines, 1)
            has_outlet = scene.outlet_error(streams.lines[0]) < MAX_OUTLET_ERROR_M
            width_ratio = scene.width_ratio(streams.lines, streams.width)
            rows.append(
                (100 * score.quality, score.rms_m, streams.trees == 1, has_outlet, width_ratio)
            )
        quality, rms, one_tree, right_outlet, width_ratios = np.array(rows).T
        if default_quality is None:
            default_quality = quality
        print(
            f"{name}: quality {quality.mean():.1f} % (worst {quality.min():.1f}, "
            f"at most {np.abs(quality - default_quality).max():.1f} from the first), "
            f"RMS {rms.mean():.2f} m, one tree in {one_tree.sum():.0f}, "
            f"right outlet in {right_outlet.sum():.0f}, "
            f"median width × {width_ratios.min():.2f} to {width_ratios.max():.2f}",
            flush=True,
        )
    trees = [
        channels_of(flat(seed, scene.grid), scene.grid).trees for seed, scene in scenes.items()
    ]
    print(f"without the creek: {trees.count(0)} of {len(scenes)} are empty")


def faint() -> None:
    """Prints what the sampler earns in ten poor images, and how right lines of each score are."""
    scenes = [faint_image(seed) for seed in SEEDS]
    by_line = []  # score, length, and length within the buffer
    for name, options in FAINT_VARIANTS.items():
        rows = []
        for scene in scenes:
            streams = channels_of(scene.heights, scene.grid, lines="dark", **options)
            score = score_lines(streams.lines, scene.lines, 2)
            rows.append((score.completeness, score.correctness, score.quality, streams.trees))
            if options == {"sensitivity": 2, "effort": 1}:
                right = shapely.intersection(
                    streams.lines, shapely.union_all(scene.lines).buffer(2)
                )
                by_line.append([streams.score, *shapely.length([streams.lines, right])])
        complete, correct, quality, trees = np.mean(rows, axis=0)
        print(
            f"{name}: within 2 px completeness {complete:.1%}, correctness {correct:.1%}, "
            f"quality {quality:.1%}, {trees:.1f} trees",
            flush=True,
        )
    scores, lengths, right_lengths = np.concatenate(by_line, axis=1)
    totals, _ = np.histogram(scores, SCORE_BINS, weights=lengths)
    right_totals, _ = np.histogram(scores, SCORE_BINS, weights=right_lengths)
    for low, total, right_total in zip(SCORE_BINS, totals, right_totals, strict=False):
        print(f"sensitivity 2, scores from {low}: {total:.0f} px, {right_total / total:.1%} right")


def valleys() -> None:
    """Prints how well one line follows the bed of five valleys of each kind."""
    for name, shape in VALLEYS.items():
        rows = []
        for seed in SEEDS[:5]:
            scene = valley(seed, pixel=VALLEY_PIXEL_M, **shape)
            streams = channels_of(scene.heights, scene.grid)
            score = score_lines(streams.lines, np.array([scene.bed]), VALLEY_PIXEL_M)
            near = shapely.intersection(streams.lines, scene.bed.buffer(NEAR_BED_M))
            drawn = shapely.length(near).sum() / scene.bed.length
            rows.append((score.completeness, drawn, streams.trees == 1))
        complete, drawn, one_tree = np.array(rows).T
        print(
            f"{name}: completeness {complete.mean():.1%} (worst {complete.min():.1%}), "
            f"{drawn.mean():.2f} times its length drawn, one tree in {one_tree.sum():.0f}",
            flush=True,
        )


def sampler_speed() -> None:
    """Prints the iterations per second of CPU."""
    scene = creek(SEEDS[0])
    observations = observations_of(scene.heights, scene.grid)
    sites = find_sites(observations)
    rates = []
    for iterations in (1000, 10**6, 10**6, 10**6):  # the first run compiles
        forest = empty_forest(scene.grid.shape, 5000)
        schedule = temperatures("geometric", GROWING_TEMPERATURE, iterations)
        start = time.process_time()
        made = anneal(forest, observations, Weights(), sites, iterations, schedule, 0)
        rates.append(made / (time.process_time() - start))
    rate = np.median(rates[1:])
    print(f"sampler: {rate:,.0f} iterations/s on one core, without inadmissible moves", flush=True)


def main(part: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        if part == "accuracy":
            accuracy()
        elif part == "faint":
            faint()
        elif part == "valleys":
            valleys()
        elif part == "real":
            real_channels.main(Path(sys.argv[2] if len(sys.argv) > 2 else folder))
        elif part == "speed":
            sampler_speed()
            timing.measure(Path(folder), 1000)
        elif part == "scale":
            timing.measure(Path(folder), 3200)
        else:
            sys.exit(__doc__)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "accuracy")
