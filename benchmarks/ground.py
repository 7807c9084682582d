"""The ground filters against the ISPRS reference samples, and against real surveys' own ground.

python -m benchmarks.ground [accuracy|leave-out] [--only FILTER...]
python -m benchmarks.ground surveys
"""

import argparse
import itertools
import tempfile
import time
from functools import partial
from pathlib import Path
from unittest.mock import patch

import laspy
import numpy as np

from benchmarks.support.height_sources import write_cloud
from benchmarks.support.trial import DATA
from benchmarks.terrain import print_row, run_terrain
from benchmarks.trial.ground import score
from data_catalog.readers.height_units import FOOT, US_FOOT
from data_catalog.writers.output_folder import OutputFolder
from infra.workers import workers
from models.terrain.ground.segments import Settings, filter_by_segments
from models.terrain.points import Role, as_points
from tasks.step import unrecorded
from tasks.terrain.ground import FILTERS, filter_ground
from tasks.terrain.stores import fill_store

SAMPLES = (11, 21, 23, 31, 42, 51, 53, 61)
PEER = "cloth"
# What `leave_out` chooses among.
OPENING_SLOPES = (0.05, 0.08, 0.13)
DENSIFICATIONS_M = (0.2, 0.3, 0.45)
TOLERANCES_M = (0.3, 0.4, 0.5)
# Files, a CRS in metres, and the metres in their unit. The filter was developed on the first five.
SURVEYS = {
    "bcts": ("classified/bcts.laz", 3005, 1),
    "zurich": ("classified/zurich.laz", 21781, 1),
    "lake": ("classified/lake.laz", 26913, 1),
    "Topography": ("las-tiles/Topography.laz", 2949, 1),
    "coromandel": ("las-tiles/coromandel.laz", 2193, 1),
    "IGN, six tiles": ("ign-lidarhd/test_data_*.laz", 2154, 1),
    "IGN, thinned": ("ign-lidarhd/test_semis_*.laz", 2154, 1),
    "Solling": ("las-tiles/3dm_32_*.laz", 25832, 1),
    "AHN3": ("las-tiles/ahn3_cropped_2.laz", 28992, 1),
    "Autzen": ("las-tiles/autzen_trim.laz", 2993, FOOT),
    "Nebraska": ("las-tiles/nebraska_ftUS_las14.las", 6516, US_FOOT),
}


def read_sample(number: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a sample's complex positions, its heights, and a mask of its true ground."""
    x, y, z, label = np.loadtxt(DATA / f"terrain/isprs/samp{number}.txt").T
    return x + 1j * y, z, label == 0


def filtered_ground(xy: np.ndarray, z: np.ndarray, method: str = "segments") -> np.ndarray:
    """Mask the points (n,) that the filtering step of `kachel ground` classifies as ground."""
    is_ground = np.zeros(len(z), bool)
    with tempfile.TemporaryDirectory() as folder:
        out = OutputFolder(Path(folder))
        with unrecorded(), workers(None, out.scratch):
            store = fill_store(
                "Storing the points",
                out.work("heights", "sample"),
                lambda: [lambda: [as_points(xy, z)]],
            )
            for points in filter_ground(store, out, method).only(Role.GROUND).each_batch():
                is_ground[points["index"]] = True
    return is_ground


def cloth_ground(xy: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Mask the ground by Zhang's cloth simulation, with its own defaults."""
    import CSF

    local = xy - xy.mean()
    cloth = CSF.CSF()
    cloth.setPointCloud(np.c_[local.real, local.imag, z])
    ground = CSF.VecInt()
    objects = CSF.VecInt()
    cloth.do_filtering(ground, objects, False)
    return np.isin(np.arange(len(z)), list(ground))


def errors(found: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Return total error, type I (ground lost), type II (objects kept) and kappa, in percent."""
    total = np.mean(found != truth)
    ground_lost = 1 - found[truth].mean()
    objects_kept = found[~truth].mean()
    by_chance = found.mean() * (1 - truth.mean()) + truth.mean() * (1 - found.mean())
    return 100 * np.array([total, ground_lost, objects_kept, 1 - total / by_chance])


def accuracy(names: list[str]) -> None:
    """Print a table of these filters' errors on all samples."""
    samples = [read_sample(number) for number in SAMPLES]
    rows = [["Filter", *map(str, SAMPLES), "Total", "Type I", "Type II", "Kappa", "CPU s"]]
    for name in names:
        find_ground = cloth_ground if name == PEER else partial(filtered_ground, method=name)
        find_ground(*samples[1][:2])  # compiles the kernels
        began = time.process_time()
        scores = np.array([errors(find_ground(xy, z), truth) for xy, z, truth in samples])
        figures = [*scores[:, 0], *scores.mean(0), time.process_time() - began]
        label = f"{name} (peer)" if name == PEER else name
        rows.append([label, *(f"{figure:.2f}" for figure in figures)])
    for row in rows:
        print("|", " | ".join(row), "|")


def leave_out() -> None:
    """Choose the default filter's three settings on seven samples, and score them on the eighth."""
    samples = [read_sample(number) for number in SAMPLES]
    choices = list(itertools.product(OPENING_SLOPES, DENSIFICATIONS_M, TOLERANCES_M))
    totals = np.empty((len(choices), len(samples)))
    for row, values in enumerate(choices):
        # The settings are no option of the command, so the step's table of filters gets them.
        with patch.dict(FILTERS, segments=partial(filter_by_segments, settings=Settings(*values))):
            totals[row] = [errors(filtered_ground(xy, z), truth)[0] for xy, z, truth in samples]
    left_out = []
    for sample in range(len(samples)):
        best = np.delete(totals, sample, axis=1).mean(1).argmin()
        left_out.append(totals[best, sample])
    means = totals.mean(1)
    print(f"Each sample left out: {np.mean(left_out):.2f} %.")
    print(f"All {len(choices)} settings: {means.min():.2f} to {means.max():.2f} %.")


def score_survey(name: str, work: Path) -> dict[str, float]:
    """Make a terrain of a survey without its classes, and score it at the vendor's ground."""
    pattern, code, metres = SURVEYS[name]
    clouds = [laspy.read(path) for path in sorted((DATA / "terrain").glob(pattern))]

    def joined(dimension: str) -> np.ndarray:
        return np.concatenate([np.asarray(cloud[dimension]) for cloud in clouds])

    xy = metres * (joined("x") + 1j * joined("y"))
    write = partial(write_cloud, xy=xy, z=metres * joined("z"), crs=f"EPSG:{code}")
    returns = {key: joined(key) for key in ("return_number", "number_of_returns")}
    truth = write(work / "truth.las", classification=joined("classification"))
    out = run_terrain([write(work / "bare.las", **returns)], work / "out", resolution=None)
    return score(truth, out)


def surveys() -> None:
    """Print a table of the terrain's errors on the classified surveys."""
    print_row("Survey", "Coverage", "RMSE (m)", "Bias (m)", "Within 2σ", "Median σ (m)")
    for name in SURVEYS:
        with tempfile.TemporaryDirectory() as work:
            print_row(name, *score_survey(name, Path(work)).values())


if __name__ == "__main__":
    all_names = [*FILTERS, PEER]
    parser = argparse.ArgumentParser(description=__doc__)
    tables = ["accuracy", "leave-out", "surveys"]
    parser.add_argument("what", nargs="?", choices=tables, default="accuracy")
    parser.add_argument(
        "--only", nargs="+", choices=all_names, default=all_names, help="the filters to score"
    )
    arguments = parser.parse_args()
    if arguments.what == "accuracy":
        accuracy(arguments.only)
    elif arguments.what == "surveys":
        surveys()
    else:
        leave_out()
