"""The step that finds each scene's relief displacement and vibration, and measures again.

A window reports the mean shift over its area, and so too little of a short wave. Each round
therefore measures on the scene as the round before has corrected it. Dictionaries are by scene
number.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from data_catalog.cache.fingerprints import fingerprint
from data_catalog.cache.scenes import AnalysedScene, PlacedScene
from data_catalog.jobs.mosaic import MosaicJob
from infra.workers import parallel_map
from models.mosaic.matching.agreement import ControlComparison, shift_to_datum
from models.mosaic.matching.coarse_registration import CoarseRegistration
from models.mosaic.scene_geometry import Terrain
from models.mosaic.self_calibration import Calibration, calibrate
from models.mosaic.ties import TiePoints
from tasks.mosaic.matching.controls import Control
from tasks.mosaic.matching.tie_points import measure_tie_points
from tasks.step import step

CALIBRATION_VERSION = 1
MAX_ROUNDS = 4  # each removes about two thirds of what is left
MIN_CHANGE_PX = 0.1  # after a round that moves the tie points by less, another gains nothing


@step("Calibrate the sensors")
def calibrate_scenes(
    job: MosaicJob,
    scenes: Sequence[PlacedScene],
    ties: Sequence[TiePoints],
    controls: Sequence[Control],
    agreement: ControlComparison | None,
) -> list[Calibration]:
    """Returns each scene's sensor model, with its tie points and position under that model.

    Args:
        job: With the DTM, if there is one.
        scenes: Where their `ties` have placed them.
        ties: Of each scene.
        controls: With which to measure again. Without any, the given tie points are kept.
        agreement: Between the two kinds of control.
    """
    compute = partial(_calibrate, job.dtm, scenes, ties, controls, agreement)
    inputs = [scene.key for scene in scenes], ties, controls, agreement, job.dtm
    return job.out.cached("calibration", fingerprint(CALIBRATION_VERSION, inputs), compute)


def calibrated(scene: AnalysedScene, calibration: Calibration, dtm: Terrain | None) -> PlacedScene:
    """The scene with its calibrated sensor model."""
    geometry = scene.geometry.calibrated(calibration.relief, calibration.vibration, dtm)
    return replace(scene, geometry=geometry).placed(calibration.placement)


def _calibrate(
    dtm: Terrain | None,
    scenes: Sequence[PlacedScene],
    ties: Sequence[TiePoints],
    controls: Sequence[Control],
    agreement: ControlComparison | None,
) -> list[Calibration]:
    by_number = {scene.number: scene for scene in scenes}
    results = {
        scene.number: Calibration(scene.placement, own)
        for scene, own in zip(scenes, ties, strict=True)
    }
    unsettled = list(by_number)
    for round_number in range(MAX_ROUNDS):
        calls = [
            partial(calibrate, results[k], by_number[k].geometry, by_number[k].working_pixel, dtm)
            for k in unsettled
        ]
        moved = []
        for number, result in zip(unsettled, parallel_map("Calibrating", calls), strict=True):
            scene = by_number[number]
            if result.change_from(results[number]) > MIN_CHANGE_PX * scene.working_pixel:
                moved.append(calibrated(scene, result, dtm))
            results[number] = result
        if not moved or not controls or round_number == MAX_ROUNDS - 1:
            break
        earlier = {scene.number: results[scene.number].ties for scene in moved}
        for number, measured in _measure_again(moved, earlier, controls, agreement).items():
            results[number] = replace(results[number], ties=measured)
        unsettled = list(earlier)
    return list(results.values())


def _measure_again(
    scenes: Sequence[PlacedScene],
    earlier: Mapping[int, TiePoints],
    controls: Sequence[Control],
    agreement: ControlComparison | None,
) -> dict[int, TiePoints]:
    """Replaces each kind of matched tie point that a scene had. Control points stay."""
    ties = dict(earlier)
    for control in controls:
        kind = control.rules[0].kind
        tied = [scene for scene in scenes if np.any(ties[scene.number].kinds == kind)]
        for number, outcome in measure_tie_points(tied, control).items():
            if isinstance(outcome, CoarseRegistration):
                others = ties[number][ties[number].kinds != kind]
                ties[number] = TiePoints.join([shift_to_datum(outcome.ties, agreement), others])
    return ties
