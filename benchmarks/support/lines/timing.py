"""The time and memory of the whole `kachel channels` command, beside pyflwdir's flow routing."""

import sys
from pathlib import Path

import geopandas
import numpy as np
import shapely

from benchmarks.support.lines.creeks import creek, flat, write_heights
from benchmarks.support.lines.steps import timed_with_cpu
from models.geometry.grid import Grid
from models.lines.scoring import score_lines

PLOT_PX = 200  # each square of this side has a creek
DISTINCT_CREEKS = 7
PYFLWDIR = """
import sys, pyflwdir, rasterio
flow = pyflwdir.from_dem(rasterio.open(sys.argv[1]).read(1))
flow.streams(flow.upstream_area() > 2500)
"""


def measure(folder: Path, size: int) -> None:
    """Prints both programs' figures on a tidal flat of `size` × `size` pixels."""
    grid = Grid(1.0, 400_000, -5_900_000, size, size)
    heights = flat(2, grid)
    creeks = [creek(seed, PLOT_PX, ripples=0, noise=0) for seed in range(DISTINCT_CREEKS)]
    lines = []
    for number, plot in enumerate(grid.pieces(PLOT_PX)):
        seed = number % DISTINCT_CREEKS
        scene = creeks[seed]
        heights[plot.within(grid)] -= flat(seed, scene.grid, 0, 0) - scene.heights
        shift = np.subtract(plot.bounds[:2], scene.grid.bounds[:2])
        lines += list(shapely.transform(scene.lines, lambda xy, shift=shift: xy + shift))
    raster = write_heights(folder / "flat.tif", heights, grid)
    out = folder / "creeks.gpkg"
    kachel = timed_with_cpu([sys.executable, "-m", "kachel", "channels", raster, "--out", out])
    peer = timed_with_cpu([sys.executable, "-c", PYFLWDIR, raster])
    score = score_lines(geopandas.read_file(out).geometry.to_numpy(), np.array(lines), 1)
    for name, run in {"kachel channels": kachel, "pyflwdir": peer}.items():
        times = f"{run['seconds']:.1f} s, {run['cpu']:.1f} s of CPU"
        print(f"{name}, {size} × {size}: {times}, {run['peak_mb']:.0f} MB")
    ratio = kachel["seconds"] / peer["seconds"]
    print(f"{ratio:.1f} times pyflwdir's time; quality {100 * score.quality:.1f} %")
