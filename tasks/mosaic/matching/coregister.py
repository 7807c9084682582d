"""The step that finds each scene, and ties it to the control.

It only orders the work; the decisions are in `models.mosaic.matching.acceptance`. Dictionaries are
by scene number.
"""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import shapely

from data_catalog.cache.fingerprints import fingerprint
from data_catalog.cache.scenes import AnalysedScene, PlacedScene
from data_catalog.jobs.mosaic import MosaicJob
from data_catalog.readers.raster.reference_image import ReferenceImage
from data_catalog.readers.vector.footprints import Cadastre
from infra.workers import parallel_map
from models.geometry.grid import as_pairs
from models.mosaic.matching.acceptance import (
    MIN_LINKS_WITHOUT_CONTROL,
    Outcome,
    beyond_max_shift,
    combine_controls,
)
from models.mosaic.matching.agreement import ControlComparison, compare_controls
from models.mosaic.matching.coarse_registration import CoarseRegistration
from models.mosaic.matching.refusal import NO_PIXELS, Refusal
from models.mosaic.membrane.placement import Similarity
from models.mosaic.ties import GCP_TIE, TiePoints
from tasks.mosaic.matching.controls import Control, FootprintControl, ImageControl
from tasks.mosaic.matching.links import link_calls
from tasks.mosaic.matching.search import search_control, search_neighbours
from tasks.mosaic.matching.tie_points import measure_tie_points, pair_triangles
from tasks.step import step

TIES_VERSION = 6
CONTROL_POINT_SIGMA_PX = 0.25  # of a point that was picked in the image


@step("Tie to the cadastre")
def coregister(
    job: MosaicJob,
    scenes: Sequence[AnalysedScene],
    cadastre: Cadastre | None,
    image: ReferenceImage | None,
    held: Sequence[PlacedScene] = (),
) -> tuple[list[Outcome], ControlComparison | None]:
    """Finds each scene and measures its tie points. Overlaps with `held` scenes may place it too.

    Returns:
        Each scene's tie points or its refusal, and how far the two kinds of control disagree.
    """
    controls = cadastre, image, job.gcps, job.transformations
    options = job.options.max_shift, job.options.matcher
    key = fingerprint(TIES_VERSION, [scene.key for scene in (*scenes, *held)], controls, options)
    compute = partial(_coregister, job, scenes, cadastre, image, held)
    outcomes, agreement = job.out.cached("ties", key, compute)
    return outcomes, agreement


def _coregister(
    job: MosaicJob,
    scenes: Sequence[AnalysedScene],
    cadastre: Cadastre | None,
    image: ReferenceImage | None,
    held: Sequence[PlacedScene],
) -> tuple[list[Outcome], ControlComparison | None]:
    surveyed = {scene.number: _control_points(job, scene) for scene in scenes if not scene.is_empty}
    hints = {
        number: Similarity.fit(ties.starts, ties.targets) if len(ties) else None
        for number, ties in surveyed.items()
    }
    by_roofs: dict[int, Outcome] = {}
    by_image: dict[int, Outcome] = {}
    # A scene that one control has placed is sought in the other only there. That needs less
    # evidence.
    if cadastre:
        footprints = FootprintControl.of(cadastre)
        by_roofs = _tie_to(footprints, job, scenes, hints)
    if image:
        by_image = _tie_to(ImageControl(image), job, scenes, hints | _poses(by_roofs, scenes))
    if cadastre and image:
        poses = _poses(by_image, scenes)
        retried = {k: pose for k, pose in poses.items() if isinstance(by_roofs[k], Refusal)}
        by_roofs |= _tie_to(footprints, job, scenes, retried)
    agreement = _agreement(_accepted(by_roofs), _accepted(by_image), scenes)

    outcomes: dict[int, Outcome] = dict.fromkeys(range(len(scenes)), NO_PIXELS)
    for number, points in surveyed.items():
        scene = scenes[number]
        tried = [found[number] for found in (by_roofs, by_image) if number in found]
        pixel = scene.working_pixel
        outcomes[number] = combine_controls(tried, points, agreement, scene.outline, pixel)
    outcomes |= _through_neighbours(_accepted(outcomes), scenes, job.options.max_shift, held)
    return list(outcomes.values()), agreement


def _control_points(job: MosaicJob, scene: AnalysedScene) -> TiePoints:
    points = [point for point in job.gcps if point.scene == scene.number]
    if not points:
        return TiePoints.join([])
    pixels = np.array([point.pixel for point in points])
    targets = np.array([point.target for point in points])
    heights = np.array([point.height for point in points])
    starts = scene.geometry.surveyed_starts(pixels, targets, heights)
    return TiePoints.on_ground(starts, targets, CONTROL_POINT_SIGMA_PX * scene.pixel, GCP_TIE)


def _tie_to(
    control: Control,
    job: MosaicJob,
    scenes: Sequence[AnalysedScene],
    hints: Mapping[int, Similarity | None],
) -> dict[int, Outcome]:
    """For the scenes that `hints` names."""
    max_shift = job.options.max_shift
    by_triangles = job.options.matcher == "triangles" and isinstance(control, FootprintControl)
    calls = [
        partial(search_control, scenes[number], control, hint, max_shift, by_triangles)
        for number, hint in hints.items()
    ]
    outcomes: dict[int, Outcome] = {}
    found = []
    for number, result in zip(hints, parallel_map("Searching for the scenes", calls), strict=True):
        if isinstance(result, Refusal):
            outcomes[number] = result
        else:
            found.append(scenes[number].placed(result))
    measure = pair_triangles if by_triangles else measure_tie_points
    outcomes |= measure(found, control)

    for number, registration in _accepted(outcomes).items():
        too_far = beyond_max_shift(registration.placement, scenes[number].outline, max_shift)
        if too_far and not hints[number]:
            outcomes[number] = too_far
    return outcomes


def _accepted(outcomes: Mapping[int, Outcome]) -> dict[int, CoarseRegistration]:
    return {k: each for k, each in outcomes.items() if isinstance(each, CoarseRegistration)}


def _placed(
    accepted: Mapping[int, CoarseRegistration], scenes: Sequence[AnalysedScene]
) -> list[PlacedScene]:
    return [scenes[number].placed(each.placement) for number, each in accepted.items()]


def _poses(
    outcomes: Mapping[int, Outcome], scenes: Sequence[AnalysedScene]
) -> dict[int, Similarity]:
    return {
        number: registration.placement.similarity(scenes[number].outline)
        for number, registration in _accepted(outcomes).items()
    }


def _agreement(
    by_roofs: Mapping[int, CoarseRegistration],
    by_image: Mapping[int, CoarseRegistration],
    scenes: Sequence[AnalysedScene],
) -> ControlComparison | None:
    both = [number for number in by_roofs if number in by_image]
    if not both:
        return None
    pixel = max(scenes[number].working_pixel for number in both)
    return compare_controls([(by_roofs[number], by_image[number]) for number in both], pixel)


def _through_neighbours(
    accepted: Mapping[int, CoarseRegistration],
    scenes: Sequence[AnalysedScene],
    max_shift: float,
    held: Sequence[PlacedScene],
) -> dict[int, CoarseRegistration]:
    """The scenes that only their overlaps place. Each round's may be the neighbours of others."""
    found: dict[int, CoarseRegistration] = {}
    newest = [*_placed(accepted, scenes), *held]
    while newest:
        calls = []
        for scene in scenes:
            if scene.is_empty or scene.number in accepted or scene.number in found:
                continue
            claimed = shapely.Polygon(as_pairs(scene.outline))
            near = [other for other in newest if other.ground.distance(claimed) <= max_shift]
            if near:
                calls.append(partial(_place_by_neighbours, scene, near, max_shift))
        newest = [scene for scene in parallel_map("Searching by neighbours", calls) if scene]
        for scene in newest:
            found[scene.number] = CoarseRegistration(scene.placement, TiePoints.join([]))
    return found


def _place_by_neighbours(
    scene: AnalysedScene, neighbours: Sequence[PlacedScene], max_shift: float
) -> PlacedScene | None:
    placement = search_neighbours(scene, neighbours, max_shift)
    if placement is None:
        return None
    placed = scene.placed(placement)
    for neighbour in neighbours:
        links = sum(len(call()) for call in link_calls(placed, neighbour))
        if links >= MIN_LINKS_WITHOUT_CONTROL:
            return placed
    return None
