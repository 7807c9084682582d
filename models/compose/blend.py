"""The pixels of one tile, from the scenes that the seam plan chose."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from models.compose.clouds import Sky
from models.geometry.grid import Grid
from models.matching.ties import Picture


@dataclass(frozen=True)
class Source:
    number: int  # from 1, as in source.vrt
    weight: np.ndarray  # at each pixel of the tile
    sky: np.ndarray
    read: Callable[[Grid, np.ndarray], Picture]  # the wanted pixels of a part of the tile


@dataclass(frozen=True)
class Composite:
    bands: np.ndarray
    source: np.ndarray  # the scene with the most weight; 0 where there is none
    cloudy: np.ndarray


def spread_cells(cells: np.ndarray, plan: Grid, tile: Grid, smooth: bool) -> np.ndarray:
    """From the plan's cells to a tile's pixels: bilinear, or the nearest cell."""
    # Columns first, while there are few rows: picking whole rows is much the cheaper.
    for axis, first, count, origin in ((1, tile.column, tile.columns, plan.column), (0, tile.row, tile.rows, plan.row)):
        at = (first + 0.5 + np.arange(count)) * (tile.pixel / plan.pixel) - 0.5 * smooth
        below = np.floor(at).astype(int)
        lower = cells.take(below - origin, axis)
        if smooth:
            share = np.expand_dims((at - below).astype("float32"), 1 - axis)
            lower = lower * (1 - share) + cells.take(below - origin + 1, axis) * share
        cells = lower
    return cells


def blend(tile: Grid, bands: int, sources: Sequence[Source], feathered: bool) -> Composite:
    total, weights = np.zeros((bands, *tile.shape), "float32"), np.zeros(tile.shape, "float32")
    heaviest, number, sky = np.zeros_like(weights), np.zeros(tile.shape, "uint16"), np.zeros(tile.shape, "uint8")

    def add(source: Source, weight: np.ndarray) -> None:
        rows, columns = (np.flatnonzero(weight.any(axis)) for axis in (1, 0))
        if not len(rows):
            return
        part = tile.part(int(rows[0]), int(columns[0]), int(rows[-1] - rows[0] + 1), int(columns[-1] - columns[0] + 1))
        here = part.within(tile)
        values, found = source.read(part, weight[here] > 0)
        weight = weight[here] * found
        leads = weight > heaviest[here]
        if feathered:
            values *= weight
            total[:, *here] += values
            weights[here] += weight
        else:
            np.copyto(total[:, *here], values, where=leads)
            weights[here][leads] = 1
        np.copyto(heaviest[here], weight, where=leads)
        np.copyto(number[here], source.number, where=leads)
        np.copyto(sky[here], source.sky[here], where=leads)

    # Weights are interpolated between cells, which must not carry cloud onto ground that another scene sees.
    seen_clearly = np.any([source.sky < Sky.SHADOW for source in sources], axis=0)
    planned = [source.weight * ((source.sky < Sky.SHADOW) | ~seen_clearly) for source in sources]
    for source, weight in zip(sources, planned, strict=True):
        add(source, weight)
    # The plan is coarser than the scenes' nodata. What it left empty goes to the best scene that has a pixel there.
    for wanted in (Sky.CLEAR, Sky.DOUBTFUL, Sky.SHADOW, Sky.CLOUD):
        if number.all():
            break
        for source, weight in zip(sources, planned, strict=True):
            if (left := (source.sky == wanted) & (number == 0) & (weight == 0)).any():
                add(source, left.astype("float32"))
    total /= np.maximum(weights, np.float32(1e-12))
    return Composite(total, number, (sky == Sky.SHADOW) | (sky == Sky.CLOUD))


def to_stored(composite: Composite, dtype: str, nodata: float, untouched: bool) -> np.ndarray:
    """Rounded and clipped to the type, and never `nodata` by accident. `untouched` values are the scenes' own."""
    values, filled = composite.bands, composite.source > 0
    if np.dtype(dtype).kind != "f":
        limits = np.iinfo(dtype)
        values = np.rint(values).astype("float64" if limits.bits > 16 else "float32", copy=False)
        np.clip(values, limits.min, limits.max, out=values)
        if (clash := (values == nodata) & filled).any():
            values[clash.all(0) & clash if untouched else clash] += 1 if nodata < limits.max else -1
    return (values if filled.all() else np.where(filled, values, nodata)).astype(dtype)
