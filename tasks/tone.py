"""The step that compares the scenes' brightness and balances it."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import combinations

import numpy as np
import shapely
from scipy import ndimage

from data_catalog.fingerprints import fingerprint
from data_catalog.job import MosaicJob
from data_catalog.plans import Clouds
from data_catalog.views import Placed
from models.compose.clouds import CORE_BRIGHTNESS, Sky
from models.compose.tone import NEIGHBOUR_SEGMENTS, Comparison, Tone, balance, compare_neighbours, compare_overlap
from models.detection.survey import COVER, FIRST_BAND
from models.geometry.grid import Grid
from tasks.step import spread_once, step
from tasks.tie import neighbouring

TONE_VERSION = 1
NEIGHBOUR_CELLS = 60  # the widest gap across which the ground is taken to be alike
PIECE_CELLS = 128
MOST_PIECES = 24


Comparisons = dict[tuple[int, int], Comparison]  # by the two scenes' numbers
Side = tuple[Placed, Clouds]


@step("Compare the tone")
def compare_tone(job: MosaicJob, scenes: Sequence[Placed], clouds: Mapping[int, Clouds]) -> Comparisons:
    """Runs under --no-balance too: scenes can be compared for cloud only on a common scale."""
    pairs = neighbouring(scenes, NEIGHBOUR_CELLS * job.cell)
    calls = [
        (
            job.out.work("tone", fingerprint(TONE_VERSION, clouds[a.number], clouds[b.number])),
            partial(_compare, (a, clouds[a.number]), (b, clouds[b.number]), job.cell),
        )
        for a, b in pairs
    ]
    found = spread_once("Comparing tone", calls)
    return {(a.number, b.number): comparison for (a, b), comparison in zip(pairs, found, strict=True) if comparison}


def tones_of(scenes: Sequence[Placed], comparisons: Comparisons) -> dict[int, Tone]:
    """By scene number: the balance among these scenes alone."""
    numbers = [scene.number for scene in scenes]
    own = {(i, j): comparisons[a, b] for (i, a), (j, b) in combinations(enumerate(numbers), 2) if (a, b) in comparisons}
    return dict(zip(numbers, balance(len(scenes), len(scenes[0].scene.bands.indices), own), strict=True))


def _clear_cells(side: Side, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    scene, clouds = side
    summary, valid = scene.summary(grid)
    clear = valid & (summary[COVER] > 0.99) & (clouds.sky(grid) == Sky.CLEAR)
    clear &= scene.view.light.brightness(summary).mean(0) < CORE_BRIGHTNESS  # in case a cloud was missed
    return summary[FIRST_BAND:], ndimage.minimum_filter(clear, 5)


def _pieces(area: shapely.Geometry, cell: float) -> list[Grid]:
    pieces = Grid.covering(area.bounds, cell).pieces(PIECE_CELLS) if area.area else []
    touching = [piece for piece in pieces if area.intersects(shapely.box(*piece.bounds))]
    return touching[:: len(touching) // MOST_PIECES + 1]


def _compare(one: Side, other: Side, cell: float) -> Comparison | None:
    a, b = one[0], other[0]
    # A little smoothing puts scenes of different sharpness on one footing.
    sigma = 0.7 * max(a.scene.working_pixel, b.scene.working_pixel) / min(a.scene.working_pixel, b.scene.working_pixel)
    samples = []
    for piece in _pieces(a.ground & b.ground, cell):
        (first, clear), (second, also_clear) = (_clear_cells(side, piece) for side in (one, other))
        both = (clear & also_clear).astype("float32")
        weight = ndimage.gaussian_filter(both, sigma)[both > 0]
        samples.append(
            ndimage.gaussian_filter(np.stack([first, second]) * both, sigma, axes=(2, 3))[..., both > 0] / weight
        )
    if samples and (comparison := compare_overlap(*np.concatenate(samples, 2))):
        return comparison
    return _compare_across_gap(one, other, cell)


def _compare_across_gap(one: Side, other: Side, cell: float) -> Comparison | None:
    reach = one[0].ground.distance(other[0].ground) + NEIGHBOUR_CELLS / 2 * cell
    places, values = [], []
    for side, opposite in ((one, other), (other, one)):
        facing, found = side[0].ground & opposite[0].ground.buffer(reach), []
        for piece in _pieces(facing, cell):
            bands, clear = _clear_cells(side, piece)
            at = piece.centres()
            clear &= shapely.contains_xy(facing, at.real, at.imag)
            found.append((at[clear], bands[:, clear]))
        if not sum(len(at) for at, _ in found):
            return None
        places.append(np.concatenate([at for at, _ in found]))
        values.append(np.concatenate([bands for _, bands in found], 1))
    along_gap = np.exp(-0.5j * np.angle(np.mean((places[0] - places[0].mean()) ** 2)))
    along = [(at * along_gap).real for at in places]
    cuts = np.quantile(along[0], np.arange(1, NEIGHBOUR_SEGMENTS) / NEIGHBOUR_SEGMENTS)
    first, second = (
        [bands[:, np.digitize(at, cuts) == k] for k in range(NEIGHBOUR_SEGMENTS)]
        for at, bands in zip(along, values, strict=True)
    )
    return compare_neighbours(first, second)
