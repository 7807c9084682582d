"""Finding one scene: by its buildings, by control points, or through neighbours that are placed already."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import shapely

from data_catalog.footprints import Cadastre
from data_catalog.points import SurveyedPoint
from data_catalog.views import Placed, View
from models.geometry.grid import Bounds
from models.matching.capture import Search, leaning
from models.matching.foothold import capture
from models.matching.ties import Foothold, Refusal, Ties
from models.matching.windows import BUILDINGS, IMAGES
from models.membrane.net import Net
from models.membrane.placement import Placement, Similarity
from models.membrane.quick_fit import quick_fit
from tasks.measure import mapped_roofs, scenes_reference
from tasks.read import Sighting

LEAST_BUILDINGS = 0.002  # about one house in a place
CONTROL_SIGMA_PX = 0.25
RINGS_AT_ONCE = 250_000


def control_ties(view: View, points: Sequence[SurveyedPoint]) -> Ties:
    """A point's own height is the better one. But a DTM's datum error must enter, for the ties to absorb it."""
    if not points:
        return Ties.join([])
    pixels, targets, heights = (np.array([getattr(p, name) for p in points]) for name in ("pixel", "target", "height"))
    assumed = np.broadcast_to(view.heights(targets), targets.shape)
    if view.dtm and (comparable := np.isfinite(heights) & view.dtm.surface.covers(targets)).any():
        heights = heights + np.median((assumed - heights)[comparable])
    starts = view.scene.sensor.to_ground(pixels, np.where(np.isfinite(heights), heights, assumed))
    return Ties.on_ground(starts, targets, CONTROL_SIGMA_PX * view.scene.pixel)


def by_control_points(view: View, control: Ties) -> Foothold:
    return Foothold(quick_fit(Net(view.outline, view.scene.working_pixel, control)), control, len(control))


def extent_of(cadastre: Cadastre) -> Bounds | None:
    """A part at a time: whatever is read of a mapped file stays in memory until it is let go."""
    parts = (cadastre.load().boxes[:, k : k + RINGS_AT_ONCE] for k in range(0, len(cadastre.load()), RINGS_AT_ONCE))
    boxes = np.array([(*part[:2].min(1), *part[2:].max(1)) for part in parts])
    return (*boxes[:, :2].min(0), *boxes[:, 2:].max(0)) if len(boxes) else None


def by_buildings(
    sighting: Sighting, cadastre: Cadastre, extent: Bounds | None, control: Ties, max_shift: float
) -> Placement | Refusal:
    view, built = sighting.view, sighting.buildings > LEAST_BUILDINGS
    if built.sum() < 3:
        return Refusal("no buildings were seen in it")
    if extent is None:
        return Refusal("there are no footprints near it")
    search = Search(view.roofs, lambda grid: mapped_roofs(cadastre.load(), grid), extent, view.scene.working_pixel)
    places, richness = view.starts(sighting.places[built]), sighting.buildings[built]
    hint = Similarity.fit(control.starts, control.targets) if len(control) else None
    found = capture(_before_heights(search, view), search, BUILDINGS, places, richness, view.outline, max_shift, hint)
    return found or Refusal(f"its buildings match no footprints within {_distance(max_shift)}")


def by_neighbours(sighting: Sighting, neighbours: Sequence[Placed], max_shift: float) -> Placement | None:
    view = sighting.view
    ground = shapely.union_all([neighbour.ground for neighbour in neighbours])
    search = Search(view.detail, scenes_reference(neighbours), ground.bounds, view.scene.working_pixel, 96)
    places = view.starts(sighting.places)
    # The overlap is likeliest where the scene claims it, and otherwise somewhere along its edge.
    claimed = shapely.contains_xy(ground, places.real, places.imag)
    richness = sighting.detail * (0.2 + claimed)
    return capture(_before_heights(search, view), search, IMAGES, places, richness, view.outline, max_shift)


def _before_heights(search: Search, view: View) -> Search:
    """Until a raw scene's place is known its relief cannot be removed, so the reference is given it instead."""
    if view.dtm is None:
        return search
    level, middle = view.heights(None), np.array([view.scene.middle])
    per_metre = (view.scene.sensor.to_ground(middle, level + 100) - view.starts(middle))[0] / 100
    return replace(search, reference=leaning(search.reference, lambda at: per_metre * (view.heights(at) - level)))


def _distance(metres: float) -> str:
    return f"{metres / 1000:g} km" if metres >= 1000 else f"{metres:g} m"
