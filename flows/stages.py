"""The stages of a mosaic, which the flows share: placing scenes, choosing among them, composing."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from data_catalog.cache.held_scenes import HeldScene
from data_catalog.cache.scenes import AnalysedScene
from data_catalog.cache.seams import Seams
from data_catalog.jobs.mosaic import MosaicJob
from data_catalog.readers.raster.reference_image import ReferenceImage
from data_catalog.readers.vector.footprints import Cadastre
from data_catalog.reports.mosaic.outcome import Coregistration
from data_catalog.reports.mosaic.result import MosaicReport
from data_catalog.writers.corrected import CORRECTED
from infra.workers import alongside
from models.mosaic.matching.agreement import Datum
from models.mosaic.matching.disagreements import Disagreements
from models.mosaic.matching.refusal import NO_PIXELS, OUTSIDE_AREA, Refusal
from models.mosaic.membrane.placement import Placement
from models.mosaic.radiometry.datum import Balance
from tasks.mosaic.adjust import adjust_scenes, carry_strips
from tasks.mosaic.cadastre_check import check_cadastre
from tasks.mosaic.calibrate import calibrate_scenes, calibrated
from tasks.mosaic.clouds import mask_clouds
from tasks.mosaic.detect import detect_buildings
from tasks.mosaic.each_scene import write_each_scene
from tasks.mosaic.matching.controls import REFERENCE_OVERSAMPLING, controls_of
from tasks.mosaic.matching.coregister import coregister
from tasks.mosaic.matching.links import link_scenes
from tasks.mosaic.publish import publish_mosaic
from tasks.mosaic.radiometry import compare_scenes
from tasks.mosaic.read_control import read_footprints, read_reference
from tasks.mosaic.rectify import rectify_tiles
from tasks.mosaic.register_bands import register_bands
from tasks.mosaic.seams import draw_seams


def place(job: MosaicJob) -> tuple[Coregistration, Cadastre | None]:
    """Places or refuses every scene. Also returns the footprints near them."""
    coregistration, cadastre = _place_scenes(job)
    # What lies around a small area may be too little to place a scene by.
    windows = job.analysed_windows
    unplaced = sorted({*coregistration.refusals, *coregistration.carried})
    in_part = [number for number in unplaced if windows[number] != job.scenes[number].raster.extent]
    if in_part and job.options.adjust:
        coregistration, cadastre = _place_scenes(replace(job, whole_scenes=tuple(in_part)))
    if not any(job.area.overlaps(scene.ground) for scene in coregistration.scenes):
        outside = {scene.number: scene.refused(OUTSIDE_AREA) for scene in coregistration.scenes}
        refusals = coregistration.refusals | outside
        reference = coregistration.reference
        coregistration = Coregistration(coregistration.job, [], refusals, reference=reference)
    return coregistration, cadastre


def analyse(job: MosaicJob) -> tuple[MosaicJob, list[AnalysedScene]]:
    """Finds what each scene shows by itself: the offsets of its bands, its buildings and clouds."""
    if job.options.adjust:
        job = register_bands(job)
    return job, mask_clouds(job, detect_buildings(job))


def tie(
    job: MosaicJob,
    scenes: Sequence[AnalysedScene],
    cadastre: Cadastre | None,
    image: ReferenceImage | None,
    held: Sequence[HeldScene] = (),
) -> Coregistration:
    """Ties scenes to the control, to each other, and to `held` ones, which links count last."""
    if not job.options.adjust:
        return _as_claimed(job, scenes)
    coregistration = _adjusted(job, scenes, cadastre, image, held)
    if job.options.single_mesh:
        coregistration = carry_strips(coregistration)
    return coregistration


def choose(coregistration: Coregistration, balances: Mapping[int, Balance] | None = None) -> Seams:
    """Decides which scene shows where, and in which radiometry unless `balances` give that."""
    job = coregistration.job
    scenes = coregistration.scenes
    return draw_seams(job, scenes, compare_scenes(job, scenes), coregistration.carried, balances)


def compose(
    coregistration: Coregistration,
    seams: Seams,
    cadastre: Cadastre | None,
    superseded: Sequence[Coregistration] = (),
) -> MosaicReport:
    """Writes and publishes the mosaic. Deliveries that are `superseded` stay in its catalogue."""
    job = coregistration.job
    scenes = coregistration.scenes

    def check() -> Disagreements | None:
        if cadastre and job.options.adjust and not job.rolling:
            tied = [scene for scene in scenes if scene.number not in coregistration.carried]
            return check_cadastre(job, tied, cadastre, seams.plan)
        return None

    with alongside(check) as checked:
        composition = rectify_tiles(job, scenes, seams)
    composition = replace(composition, disagreements=checked.result())
    corrected = write_each_scene(job, scenes) if job.options.each_scene else []
    job.out.keep_only(corrected, among=(f"{CORRECTED}/",))
    return publish_mosaic(coregistration, composition, cadastre, superseded)


def _place_scenes(job: MosaicJob) -> tuple[Coregistration, Cadastre | None]:
    cadastre = read_footprints(job)
    image = read_reference(job) if job.reference else None
    job, scenes = analyse(job)
    return tie(job, scenes, cadastre, image), cadastre


def _adjusted(
    job: MosaicJob,
    scenes: Sequence[AnalysedScene],
    cadastre: Cadastre | None,
    image: ReferenceImage | None,
    held: Sequence[HeldScene],
) -> Coregistration:
    outcomes, agreement = coregister(job, scenes, cadastre, image, [each.scene for each in held])
    refusals = {}
    registrations = []
    rough = []
    for scene, outcome in zip(scenes, outcomes, strict=True):
        if isinstance(outcome, Refusal):
            refusals[scene.number] = scene.refused(outcome)
        else:
            registrations.append(outcome)
            rough.append(scene.placed(outcome.placement))
    if not rough:
        return Coregistration(job, [], refusals, reference=image)

    reference_pixel = image.pixel / REFERENCE_OVERSAMPLING if image else 0.0
    ties = [registration.ties for registration in registrations]
    is_tied = any(map(len, ties))
    datum = Datum.of(registrations, agreement, reference_pixel) if is_tied else held[0].datum
    controls = controls_of(cadastre, image) if job.options.matcher == "correlation" else []
    calibrations = calibrate_scenes(job, rough, ties, controls, agreement)
    rough = [calibrated(*pair, job.dtm) for pair in zip(rough, calibrations, strict=True)]
    links = link_scenes(job, rough, ties, held)
    mass_points = [registration.mass_points for registration in registrations]
    adjusted = adjust_scenes(job, rough, calibrations, links, datum, mass_points, held)
    numbers = [scene.number for scene in rough]
    fits = dict(zip(numbers, adjusted, strict=True))
    found = dict(zip(numbers, calibrations, strict=True))
    placed = [scene.placed(fits[scene.number].placement) for scene in rough]
    return Coregistration(job, placed, refusals, fits, links, datum, image, found)


def _as_claimed(job: MosaicJob, scenes: Sequence[AnalysedScene]) -> Coregistration:
    filled = [scene for scene in scenes if not scene.is_empty]
    placed = [scene.placed(Placement.uncorrected(scene.outline)) for scene in filled]
    refusals = {scene.number: scene.refused(NO_PIXELS) for scene in scenes if scene.is_empty}
    return Coregistration(job, placed, refusals)
