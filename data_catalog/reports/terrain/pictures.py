"""The maps of the terrain and ground reports. A picture is RGBA of shape (4, rows, columns)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import ImageColor
from scipy import ndimage

from data_catalog.cache.point_store import PointStore
from data_catalog.reports.images import data_uri
from data_catalog.reports.overview import CellSums, filled_between_points, mean_overview
from models.geometry.grid import Grid
from models.terrain.hillshade import exaggeration_for, hillshade

MAX_MAP_PX = 900  # along a side. All maps are embedded in one page
VIRIDIS = np.array([(68, 1, 84), (59, 82, 139), (33, 145, 140), (94, 201, 98), (253, 231, 37)])
SOURCE_COLOURS = ("#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
# For a layer's positive values, and for any negative ones.
MARK_COLOURS = {
    "water": ("#0072b2",),
    "change": ("#0072b2", "#d55e00"),
    "forest": ("#009e73",),
    "errors": ("#d55e00",),
}
RAMP_TOP_QUANTILE = 0.99  # so that a few extreme cells do not flatten the colours
# On a large map with few marks, single pixels would not be seen, and are widened.
MIN_PX_FOR_WIDE_MARKS = 50_000
MAX_SHARE_FOR_WIDE_MARKS = 0.02


def mean_heights(store: PointStore, grid: Grid) -> np.ndarray:
    """The mean height of a store's points in each cell of an overview. NaN where there are none."""
    pieces = (CellSums.of_points(grid, batch["xy"], batch["z"]) for batch in store.each_batch())
    return mean_overview(grid, pieces)


def filled_heights(store: PointStore, grid: Grid, spacing: float) -> np.ndarray:
    """`mean_heights`, also in the cells between points that lie `spacing` metres apart."""
    return filled_between_points(mean_heights(store, grid), spacing / grid.pixel)


def draw_maps(
    grid: Grid,
    before: np.ndarray,
    after: np.ndarray,
    rejected: Sequence[np.ndarray],
    **layers: np.ndarray,
) -> dict[str, Any]:
    """The variables that the report's template needs for its maps.

    Args:
        grid: The overview. All arrays have its shape.
        before: The heights of the input, in metres.
        after: Those of the result.
        rejected: For each source, a mask of the cells with rejected points.
        layers: Further values in metres, which are drawn in colours unless they are all NaN.
            Those in `MARK_COLOURS` are drawn on the relief, unless they are 0 throughout.
    """
    exaggeration = exaggeration_for(after, grid.pixel)
    shaded_before = _shaded(before, grid.pixel, exaggeration)
    shaded_after = _shaded(after, grid.pixel, exaggeration)
    pictures = {
        "before": data_uri(shaded_before.astype("u1"), lossy=True),
        "after": data_uri(shaded_after.astype("u1"), lossy=True),
        "rejected": data_uri(_marked(shaded_after, rejected).astype("u1")),
    }
    ramp_tops = {}
    for name, values in layers.items():
        if name in MARK_COLOURS:
            marks = [values > 0, values < 0]
            if np.any(marks):
                picture = _marked(shaded_after, marks, MARK_COLOURS[name])
                pictures[name] = data_uri(picture.astype("u1"))
        elif np.isfinite(values).any():
            ramp_tops[name] = float(np.nanquantile(values, RAMP_TOP_QUANTILE))
            pictures[name] = data_uri(_coloured(values, ramp_tops[name]).astype("u1"), lossy=True)
    return {
        "pictures": pictures,
        "ramp_tops": ramp_tops,
        "width_m": grid.columns * grid.pixel,
        "exaggeration": exaggeration,
        "source_colours": SOURCE_COLOURS,
    }


def _opacity(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), 255, 0)


def _shaded(heights: np.ndarray, pixel: float, exaggeration: float) -> np.ndarray:
    grey = 255 * np.nan_to_num(hillshade(heights, pixel, exaggeration))
    return np.stack([grey, grey, grey, _opacity(heights)])


def _coloured(values: np.ndarray, top: float) -> np.ndarray:
    stops = np.linspace(0, max(top, 1e-6), len(VIRIDIS))
    channels = [np.interp(np.nan_to_num(values), stops, channel) for channel in VIRIDIS.T]
    return np.stack([*channels, _opacity(values)])


def _marked(
    backdrop: np.ndarray, masks: Sequence[np.ndarray], colours: Sequence[str] = SOURCE_COLOURS
) -> np.ndarray:
    picture = backdrop.copy()
    picture[:3] = 110 + 0.55 * picture[:3]  # paler, so that the marks stand out
    for number, mask in enumerate(masks):
        if mask.size > MIN_PX_FOR_WIDE_MARKS and mask.mean() < MAX_SHARE_FOR_WIDE_MARKS:
            mask = ndimage.binary_dilation(mask)
        colour = ImageColor.getcolor(colours[number % len(colours)], "RGBA")
        picture[:, mask] = np.array(colour)[:, None]
    return picture
