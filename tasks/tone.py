"""The step that compares the scenes' brightness and balances it."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import shapely
from scipy import ndimage

from data_catalog.fingerprints import fingerprint
from data_catalog.job import MosaicJob
from data_catalog.plans import Plan
from data_catalog.views import Placed
from infra.workers import spread
from models.compose.clouds import Sky
from models.compose.tone import NEIGHBOUR_SEGMENTS, Comparison, Tone, balance, compare_neighbours, compare_overlap
from models.detection.survey import COVER, FIRST_BAND
from models.geometry.grid import Grid
from tasks.step import step
from tasks.tie import neighbouring

TONE_VERSION = 1
NEIGHBOUR_CELLS = 60  # the widest gap across which the ground is taken to be alike
PIECE_CELLS = 128
MOST_PIECES = 24


@step("Balance the tone")
def balance_scenes(job: MosaicJob, scenes: Sequence[Placed], clouds: Plan) -> dict[int, Tone]:
    """Runs under --no-balance too: scenes can be compared for cloud only on a common scale."""

    def solve() -> list[Tone]:
        position = {scene.number: k for k, scene in enumerate(scenes)}
        pairs = neighbouring(scenes, NEIGHBOUR_CELLS * clouds.cell)
        calls = [partial(_compare, a, b, (position[a.number], position[b.number]), clouds) for a, b in pairs]
        comparisons = [comparison for comparison in spread("Comparing tone", calls) if comparison]
        return balance(len(scenes), len(scenes[0].scene.bands.indices), comparisons)

    tones = job.out.remembered("tone", fingerprint(TONE_VERSION, scenes, clouds), solve)
    return {scene.number: tone for scene, tone in zip(scenes, tones, strict=True)}


def _clear_cells(scene: Placed, grid: Grid, clouds: Plan) -> tuple[np.ndarray, np.ndarray]:
    summary, valid = scene.summary(grid)
    clear = valid & (summary[COVER] > 0.99) & (clouds.of(scene).read(grid)[0] == Sky.CLEAR)
    return summary[FIRST_BAND:], ndimage.minimum_filter(clear, 5)


def _pieces(area: shapely.Geometry, cell: float) -> list[Grid]:
    pieces = Grid.covering(area.bounds, cell).pieces(PIECE_CELLS) if area.area else []
    touching = [piece for piece in pieces if area.intersects(shapely.box(*piece.bounds))]
    return touching[:: len(touching) // MOST_PIECES + 1]


def _compare(a: Placed, b: Placed, positions: tuple[int, int], clouds: Plan) -> Comparison | None:
    # A little smoothing puts scenes of different sharpness on one footing.
    sigma = 0.7 * max(a.scene.working_pixel, b.scene.working_pixel) / min(a.scene.working_pixel, b.scene.working_pixel)
    samples = []
    for piece in _pieces(a.ground & b.ground, clouds.cell):
        (first, clear), (second, also_clear) = (_clear_cells(scene, piece, clouds) for scene in (a, b))
        both = (clear & also_clear).astype("float32")
        weight = ndimage.gaussian_filter(both, sigma)[both > 0]
        samples.append(
            ndimage.gaussian_filter(np.stack([first, second]) * both, sigma, axes=(2, 3))[..., both > 0] / weight
        )
    if samples and (comparison := compare_overlap(*positions, *np.concatenate(samples, 2))):
        return comparison
    return _compare_across_gap(a, b, positions, clouds)


def _compare_across_gap(a: Placed, b: Placed, positions: tuple[int, int], clouds: Plan) -> Comparison | None:
    reach = a.ground.distance(b.ground) + NEIGHBOUR_CELLS / 2 * clouds.cell
    places, values = [], []
    for scene, other in ((a, b), (b, a)):
        facing, found = scene.ground & other.ground.buffer(reach), []
        for piece in _pieces(facing, clouds.cell):
            bands, clear = _clear_cells(scene, piece, clouds)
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
    return compare_neighbours(*positions, first, second)
