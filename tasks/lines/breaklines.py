"""The steps from a store of ground points to break lines, tile by tile."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from data_catalog.cache.fingerprints import fingerprint
from data_catalog.cache.point_store import PointStore
from data_catalog.cache.store import read_array, save_array
from data_catalog.writers.output_folder import OutputFolder
from infra import progress
from models.errors import InputError
from models.geometry.grid import Bounds, Grid, bounds_of
from models.lines.breaklines.cells import (
    Cells,
    bounds_in_metres,
    to_cells,
    to_metres,
    window_around,
)
from models.lines.breaklines.finder import Batch, Finder, Reader
from models.lines.breaklines.junctions.joining import joined
from models.lines.breaklines.lines import BreakLine
from models.lines.breaklines.refinement import Method
from models.lines.breaklines.rounded.finder import RoundedFinder, Stretch
from models.lines.breaklines.rounded.merging import merged
from models.lines.breaklines.scale import (
    MIN_CELL_M,
    MIN_CELL_PER_SPACING,
    SAMPLE_SIDE,
    Scale,
    estimate_scale,
)
from tasks.step import resumable_map, step

BREAKLINES_VERSION = 3
SAMPLES = 9  # patches of ground in which the noise is measured
MAX_TILE_POINTS = 1_500_000  # the tiles of a dense cloud shrink to this, which bounds the memory
MIN_TILE_SIZE = 64  # cells, below which they do not shrink
DETECTION_MARGIN = 3  # cells beyond the last point, in which an edge may still be found
MAX_NODES = 30_000_000  # cells along edges, which are linked in memory
NODES_FILE = "nodes.npy"
VERTICES_FILE = "vertices.npy"
KNOTS_FILE = "knots.npy"


def find_breaklines(
    ground: PointStore,
    out: OutputFolder,
    *,
    hints: Sequence[np.ndarray] | None = None,
    cell: float | None = None,
    min_bend: float = 0.15,
    method: Method = "snake",
    tile_size: int = 512,
    rounded: bool = True,
) -> tuple[list[BreakLine], Scale]:
    """Finds the break lines among ground points.

    Args:
        out: Keeps the finished tiles, from which a rerun resumes.
        hints: The vertices of a user's rough lines, in metres. If given, only these are refined.
        cell: In metres. By default it follows the points' spacing and noise.
        min_bend: The least change of slope that makes an edge.
        method: How the patches are intersected.
        tile_size: In cells. It does not change the lines.
        rounded: Whether rounded edges are sought too. A terrain model should keep them round.

    Returns:
        The lines in the store's metres, and the scale at which they were sought.
    """
    scale = _choose_scale(ground, cell)
    finder = Finder(scale, min_bend, method)
    inputs = fingerprint(
        BREAKLINES_VERSION, ground.folder.name, ground.role, scale, min_bend, tile_size
    )
    size = _fitting_tile_size(ground, scale.cell, tile_size)
    read = partial(_read, ground)
    node_files = detect_edges(ground, read, finder, size, out.work("edges", inputs))
    scales = RoundedFinder.scales(scale.cell, min_bend) if rounded else []
    rounded_lines = []
    for each in scales:
        folder = out.work("rounded", fingerprint(inputs, each))
        rounded_lines += find_rounded_edges(ground, each, tile_size, folder)
    folder = out.work("breaklines", fingerprint(inputs, method, hints))
    lines = intersect_patches(ground, finder, node_files, hints, size, folder)
    with progress.step("Joining lines"):
        if rounded_lines:
            lines = merged(lines, rounded_lines, scales[0].cell, drawn=hints is not None)
        return joined(lines, scale.cell, read), scale


def _fitting_tile_size(ground: PointStore, cell: float, tile_size: int) -> int:
    """The side in cells, up to `tile_size`, of a tile whose points fit into memory."""
    fitting_size = MAX_TILE_POINTS**0.5 * ground.spacing / cell
    return int(np.clip(fitting_size, min(MIN_TILE_SIZE, tile_size), tile_size))


def _choose_scale(ground: PointStore, cell: float | None) -> Scale:
    if not ground.count:
        cure = "Give a cloud or a raster that shows the terrain."
        raise InputError("SOURCE", "no ground was found in it", cure)
    if cell and cell < MIN_CELL_PER_SPACING * ground.spacing:
        cause = (
            f"{cell:g} m is finer than the ground's points, which lie {ground.spacing:.2g} m apart"
        )
        raise InputError("--resolution", cause, "Give that much or more, or leave it out.")
    half_side = SAMPLE_SIDE / 2 * max(ground.spacing, MIN_CELL_M)
    positions = ground.sample(200)["xy"]
    centres = positions[:: len(positions) // SAMPLES + 1, None]
    samples = [_read(ground, bounds_of(centre, half_side)) for centre in centres]
    return estimate_scale(samples, ground.spacing, cell)


@step("Find rough edges")
def detect_edges(
    ground: PointStore, read: Reader, finder: Finder, tile_size: int, folder: Path
) -> list[Path]:
    """Finds the cells where the ground bends sharply. Returns a file of them for each tile."""
    cell = finder.scale.cell
    extent = _window_of(ground.bounds, cell).padded(DETECTION_MARGIN)
    blocks = ground.blocks(cell, tile_size, margin=DETECTION_MARGIN * cell)
    tiles = [tile for block in blocks if (tile := replace(block, pixel=1).overlap(extent))]
    files = [folder / str(number) / NODES_FILE for number in range(len(tiles))]
    calls = [
        (file.parent, partial(_detect, finder, read, tile, file))
        for tile, file in zip(tiles, files, strict=True)
    ]
    count = sum(resumable_map("Finding rough edges", calls))
    if count > MAX_NODES:
        cause = f"its edges run through {count:,} cells, and the limit is {MAX_NODES:,}"
        raise InputError("The ground", cause, "Work on a part of it at a time.")
    return files


@step("Intersect patches")
def intersect_patches(
    ground: PointStore,
    finder: Finder,
    node_files: list[Path],
    hints: Sequence[np.ndarray] | None,
    tile_size: int,
    folder: Path,
) -> list[BreakLine]:
    """Links rough lines across all tiles, and finds where the splines on their two sides meet."""
    with progress.step("Linking edges"):
        rough, batches = finder.link(
            np.concatenate([read_array(file) for file in node_files]), hints, tile_size
        )
    files = [folder / str(number) / VERTICES_FILE for number in range(len(batches))]
    calls = [
        (file.parent, partial(_refine, finder, ground, batch, file))
        for batch, file in zip(batches, files, strict=True)
    ]
    resumable_map("Intersecting patches", calls)
    with progress.step("Cutting lines"):
        return finder.assemble(rough, zip(batches, map(read_array, files), strict=True))


def find_rounded_edges(
    ground: PointStore, finder: RoundedFinder, tile_size: int, folder: Path
) -> list[BreakLine]:
    """The rounded edges of one scale. `tile_size` is in that scale's cells."""
    read = partial(_read_thinned, ground, finder.cell)
    # The detector's cells are wider, so its tiles have fewer of them.
    node_files = detect_edges(ground, read, finder.detector, tile_size // 2, folder / "edges")
    return fit_profiles(read, finder, node_files, tile_size, folder)


@step("Fit rounded edges")
def fit_profiles(
    read: Reader, finder: RoundedFinder, node_files: list[Path], tile_size: int, folder: Path
) -> list[BreakLine]:
    """Links rough lines across all tiles, and fits smoothed polylines to their cross-sections."""
    rough, batches = finder.link(
        np.concatenate([read_array(file) for file in node_files]), tile_size
    )
    files = [folder / str(number) / KNOTS_FILE for number in range(len(batches))]
    calls = [
        (file.parent, partial(_fit, finder, read, batch, file))
        for batch, file in zip(batches, files, strict=True)
    ]
    resumable_map("Fitting rounded edges", calls)
    return finder.assemble(rough, [read_array(file) for file in files])


def _fit(finder: RoundedFinder, read: Reader, batch: list[Stretch], file: Path) -> None:
    save_array(file, finder.refine(read, batch))


def _detect(finder: Finder, read: Reader, tile: Grid, file: Path) -> int:
    nodes = finder.detect(read, tile)
    save_array(file, nodes)
    return len(nodes)


def _refine(finder: Finder, ground: PointStore, batch: Batch, file: Path) -> None:
    save_array(file, finder.refine(partial(_read, ground), batch))


def _window_of(bounds: Bounds, cell: float) -> Grid:
    """The cells that contain these bounds in metres."""
    return window_around(to_cells(np.array([complex(*bounds[:2]), complex(*bounds[2:])]), cell))


def _read(ground: PointStore, bounds: Bounds) -> tuple[np.ndarray, np.ndarray]:
    points = ground.within(bounds)
    return points["xy"], points["z"]


def _read_thinned(ground: PointStore, cell: float, bounds: Bounds) -> tuple[np.ndarray, np.ndarray]:
    """Like `_read`, but a dense cloud is read in blocks, and thinned to a point in each cell."""
    if ground.spacing > MIN_CELL_PER_SPACING * cell:
        return _read(ground, bounds)
    window = _window_of(bounds, cell)
    positions = []
    heights = []
    for block in window.pieces(_fitting_tile_size(ground, cell, max(window.shape))):
        cells = Cells.of_centroids(*_read(ground, bounds_in_metres(block, cell)), cell, block)
        is_filled = np.isfinite(cells.values)
        positions.append(to_metres(cells.positions[is_filled], cell))
        heights.append(cells.values[is_filled] * cell)
    return np.concatenate(positions), np.concatenate(heights)
