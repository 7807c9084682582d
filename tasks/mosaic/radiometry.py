"""The step that compares the scenes' values, and the radiometric normalisation that follows."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations

import numpy as np
import shapely

from data_catalog.cache.fingerprints import fingerprint
from data_catalog.cache.scenes import PlacedScene
from data_catalog.jobs.mosaic import MosaicJob
from models.geometry.filters import maximum
from models.geometry.grid import Grid
from models.mosaic.clouds.mask import CLOUD, SHADOW
from models.mosaic.radiometry.adjustment import Radiometry, adjust_radiometry
from models.mosaic.radiometry.comparison import (
    Comparison,
    OverlapWindow,
    compare_facing,
    compare_overlap,
    principal_axes,
)
from models.mosaic.radiometry.datum import linked_groups
from tasks.mosaic.matching.links import neighbouring
from tasks.step import resumable_map, step

RADIOMETRY_VERSION = 3
ABUTTING_CELLS = 2.0  # the widest gap between scenes that abut, and half their widest overlap
ABUTTING_DEPTH_CELLS = 2.5  # of the strips that are compared on either side of such a join
MAX_GAP_CELLS = 60  # across which the ground is taken to be alike
# Facing strips are compared in segments. Across a gap, only long ones show alike ground.
MAX_SEGMENTS_ABUTTING = 24
MAX_SEGMENTS_ACROSS_GAP = 6
MIN_SEGMENT_CELLS = 8
# An overlap is sampled in pieces, so that the cost does not grow with its size.
PIECE_CELLS = 128
MAX_PIECES = 24
MAX_CLOUD_PROBABILITY = 0.4  # with shadow; a cell that may be cloudy is not compared

Comparisons = dict[tuple[int, int], Comparison]  # by the two scenes' numbers
# A scene's (bands, rows, columns) values on a grid of cells, and where they are clear.
CellReader = Callable[[Grid], tuple[np.ndarray, np.ndarray]]


@step("Compare the radiometry")
def compare_scenes(job: MosaicJob, scenes: Sequence[PlacedScene]) -> Comparisons:
    """Compares the values of neighbouring scenes.

    It runs under --no-balance too, since cloud and haze show only on a common scale.
    """

    def compare(pairs: list[tuple[PlacedScene, PlacedScene]]) -> Comparisons:
        calls = []
        for first, second in pairs:
            key = fingerprint(RADIOMETRY_VERSION, first.key, second.key, job.cell)
            call = partial(_compare, first, second, job.cell)
            calls.append((job.out.work("radiometry", key), call))
        results = resumable_map("Comparing radiometry", calls)
        return {
            (first.number, second.number): comparison
            for (first, second), comparison in zip(pairs, results, strict=True)
            if comparison
        }

    overlapping = [pair for pair in neighbouring(scenes) if _overlap_widely(*pair, job.cell)]
    comparisons = compare(overlapping)
    # Facing ground is poorer evidence, and is used only between scenes that nothing better links.
    for gap_cells in (ABUTTING_CELLS, MAX_GAP_CELLS):
        group = linked_groups(comparisons, len(job.scenes))
        unlinked = [
            (first, second)
            for first, second in neighbouring(scenes, gap_cells * job.cell)
            if group[first.number] != group[second.number]
        ]
        comparisons |= compare(unlinked)
    return comparisons


def radiometry_of(scenes: Sequence[PlacedScene], comparisons: Comparisons) -> dict[int, Radiometry]:
    """The radiometric adjustment of these scenes alone, by scene number."""
    numbers = [scene.number for scene in scenes]
    among_them = {
        (i, j): comparisons[numbers[i], numbers[j]]
        for i, j in combinations(range(len(scenes)), 2)
        if (numbers[i], numbers[j]) in comparisons
    }
    outlines = [scene.ground for scene in scenes]
    cloud_shares = np.array([scene.cloud_share for scene in scenes])
    bands = scenes[0].bands
    blue = bands.colours[2]
    is_foreign = np.array([scene.bands.has_foreign_unit for scene in scenes])
    adjusted = adjust_radiometry(
        outlines, cloud_shares, len(bands.indices), blue, among_them, is_foreign
    )
    return dict(zip(numbers, adjusted, strict=True))


def compare_clear_cells(
    readers: tuple[CellReader, CellReader], area: shapely.Geometry, cell: float, cell_ratio: float
) -> Comparison | None:
    """Compares two scenes on a sample of an area. `cell_ratio` is that of the coarser one."""
    pieces = []
    for grid in _sample_pieces(area, cell):
        first_bands, first_clear = readers[0](grid)
        second_bands, second_clear = readers[1](grid)
        bands = np.stack([first_bands, second_bands])
        pieces.append(OverlapWindow(bands, first_clear & second_clear, grid.centres()))
    return compare_overlap(pieces, max(cell_ratio, 1))


def clear_cells(scene: PlacedScene, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """A scene's `CellReader`."""
    cells = scene.cells(grid)
    may_be_cloudy = cells.clouds[CLOUD] + cells.clouds[SHADOW] > MAX_CLOUD_PROBABILITY
    return cells.bands, cells.whole & ~maximum(may_be_cloudy, 3)


def _sample_pieces(area: shapely.Geometry, cell: float) -> list[Grid]:
    if not area.area:
        return []
    pieces = Grid.covering(area.bounds, cell).pieces(PIECE_CELLS)
    touching = [piece for piece in pieces if area.intersects(shapely.box(*piece.bounds))]
    chosen = np.linspace(0, len(touching) - 1, min(len(touching), MAX_PIECES))
    return [touching[index] for index in chosen.round().astype(int)]


def _overlap_widely(first: PlacedScene, second: PlacedScene, cell: float) -> bool:
    return not (first.ground & second.ground).buffer(-ABUTTING_CELLS * cell).is_empty


def _compare(first: PlacedScene, second: PlacedScene, cell: float) -> Comparison | None:
    return _compare_overlap(first, second, cell) or _compare_facing(first, second, cell)


def _compare_overlap(first: PlacedScene, second: PlacedScene, cell: float) -> Comparison | None:
    readers = partial(clear_cells, first), partial(clear_cells, second)
    cell_ratio = max(first.cell_ratio(cell), second.cell_ratio(cell))
    return compare_clear_cells(readers, first.ground & second.ground, cell, cell_ratio)


def _compare_facing(first: PlacedScene, second: PlacedScene, cell: float) -> Comparison | None:
    is_near = first.ground.dwithin(second.ground, ABUTTING_CELLS * cell)
    abut = is_near and not _overlap_widely(first, second, cell)
    if abut:
        depth_cells = ABUTTING_DEPTH_CELLS * max(first.cell_ratio(cell), second.cell_ratio(cell))
    else:
        depth_cells = MAX_GAP_CELLS / 2
    reach = first.ground.distance(second.ground) + depth_cells * cell
    first_places, first_bands = _clear_within(first, second.ground.buffer(reach), cell)
    second_places, second_bands = _clear_within(second, first.ground.buffer(reach), cell)
    if not len(first_places) or not len(second_places):
        return None

    along = principal_axes(np.concatenate([first_places, second_places]))[0]
    first_along, second_along = np.split(along, [len(first_places)])
    max_segments = MAX_SEGMENTS_ABUTTING if abut else MAX_SEGMENTS_ACROSS_GAP
    fewer_cells = min(len(first_places), len(second_places))
    count = min(max(fewer_cells // MIN_SEGMENT_CELLS, 1), max_segments)
    cuts = np.quantile(first_along, np.arange(1, count) / count)

    def segments(positions: np.ndarray, bands: np.ndarray) -> list[np.ndarray]:
        numbers = np.digitize(positions, cuts)
        return [bands[:, numbers == number] for number in range(count)]

    first_segments = segments(first_along, first_bands)
    return compare_facing(first_segments, segments(second_along, second_bands), abut)


def _clear_within(
    scene: PlacedScene, area: shapely.Geometry, cell: float
) -> tuple[np.ndarray, np.ndarray]:
    """The (n,) centres and (bands, n) values of a sample of the scene's clear cells in an area."""
    area = scene.ground & area
    places = [np.zeros(0, complex)]
    values = [np.zeros((len(scene.bands.indices), 0), "float32")]
    for piece in _sample_pieces(area, cell):
        bands, clear = clear_cells(scene, piece)
        centres = piece.centres()
        clear &= shapely.contains_xy(area, centres.real, centres.imag)
        places.append(centres[clear])
        values.append(bands[:, clear])
    return np.concatenate(places), np.concatenate(values, 1)
