"""From misplaced strips to a mosaic."""

from prefect import flow

from data_catalog.footprints import Cadastre
from data_catalog.job import MosaicJob, open_job
from data_catalog.options import MosaicOptions
from data_catalog.outcome import Composition, Positions
from data_catalog.report.model import MosaicReport, MosaicResult, NothingPlacedError
from data_catalog.views import Placed
from flows.parameters import taking
from infra.workers import workers
from models.matching.ties import Foothold, Refusal
from models.membrane.placement import Placement
from tasks.adjust import adjust_scenes
from tasks.compare import compare_with_cadastre
from tasks.publish import publish_mosaic, publish_refusals
from tasks.read import NO_PIXELS, Sighting, read_footprints, survey_scenes
from tasks.rectify import rectify_tiles
from tasks.seams import draw_seams
from tasks.sky import find_scene_clouds
from tasks.tie import link_scenes, placed_so_far, tie_scenes
from tasks.tone import balance_scenes


@flow(name="mosaic", description="Tie misplaced scenes to the cadastre, and mosaic them.", persist_result=False)
@taking(MosaicOptions)
def mosaic(options: MosaicOptions) -> MosaicResult:
    """Tie misplaced scenes to the cadastre, and mosaic them."""
    job = open_job(options)
    with job.out.locked(), workers(options.scheduler):
        cadastre = read_footprints(job)
        sightings = survey_scenes(job)
        positions = _adjusted(job, sightings, cadastre) if options.adjust else _as_claimed(job, sightings)
        report = _compose(positions, cadastre) if positions.scenes else publish_refusals(positions)
    result = MosaicResult(**dict(report), out=job.out.root)
    if not result.placed:
        raise NothingPlacedError(result)
    return result


def _adjusted(job: MosaicJob, sightings: list[Sighting], cadastre: Cadastre | None) -> Positions:
    outcomes = tie_scenes(job, sightings, cadastre)
    refusals = {k: outcome.reason for k, outcome in enumerate(outcomes) if isinstance(outcome, Refusal)}
    if not (rough := placed_so_far(outcomes, sightings)):
        return Positions(job, [], refusals)
    links = link_scenes(job, rough)
    fits = adjust_scenes(job, rough, [outcome for outcome in outcomes if isinstance(outcome, Foothold)], links)
    by_number = {scene.number: fit for scene, fit in zip(rough, fits, strict=True)}
    scenes = [Placed.at(scene.number, scene.view, by_number[scene.number].placement) for scene in rough]
    return Positions(job, scenes, refusals, by_number, links)


def _as_claimed(job: MosaicJob, sightings: list[Sighting]) -> Positions:
    views = {k: sighting.view for k, sighting in enumerate(sightings) if not sighting.is_empty}
    scenes = [Placed.at(k, view, Placement.as_claimed(view.outline)) for k, view in views.items()]
    return Positions(job, scenes, {k: NO_PIXELS for k in range(len(sightings)) if k not in views})


def _compose(positions: Positions, cadastre: Cadastre | None) -> MosaicReport:
    job, scenes = positions.job, positions.scenes
    clouds = find_scene_clouds(job, scenes, cadastre)
    tones = balance_scenes(job, scenes, clouds.plan)
    seams = draw_seams(job, scenes, clouds, tones)
    applied = tones if job.options.balance else None
    tiles = rectify_tiles(job, scenes, seams.plan, applied)
    disagreements = (
        compare_with_cadastre(job, scenes, cadastre, seams.plan) if cadastre and job.options.adjust else None
    )
    composition = Composition(
        applied, seams.cloud_shares, seams.cloud_before, tiles.pixels_by_scene, tiles.cloudy_pixels, disagreements
    )
    return publish_mosaic(positions, composition, tiles, cadastre)
