"""The steps that adjust all scenes together."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from data_catalog.cache.fingerprints import fingerprint
from data_catalog.cache.held_scenes import HeldScene
from data_catalog.cache.scenes import AnalysedScene, PlacedScene, RefusedScene
from data_catalog.jobs.mosaic import MosaicJob
from data_catalog.options.mosaic import MosaicOptions
from data_catalog.reports.mosaic.outcome import Coregistration
from infra import progress
from infra.workers import parallel_map
from models.mosaic.matching.agreement import Datum
from models.mosaic.matching.refusal import MIN_DETECTED_BUILDINGS, NOTHING_TO_MATCH
from models.mosaic.membrane.accuracy import estimate_systematic_error
from models.mosaic.membrane.adjustment import SceneAdjustment, adjust_group, calibrate_sigmas
from models.mosaic.membrane.carrying import carry
from models.mosaic.membrane.holding import supporting_net
from models.mosaic.membrane.net import Net
from models.mosaic.membrane.placement import Placement
from models.mosaic.membrane.stiffness import StochasticModel, choose_stiffness, group_scenes
from models.mosaic.membrane.system import ObservationEquations
from models.mosaic.membrane.variants import in_single_mesh, with_fixed_ties, with_free_net
from models.mosaic.self_calibration import Calibration
from models.mosaic.ties import Links, TiePoints
from tasks.mosaic.matching.search import detected_buildings
from tasks.step import step

ADJUST_VERSION = 5
# A larger job is adjusted group by group, so that cost and memory follow the group.
MAX_JOINT_OBSERVATIONS = 25_000


@step("Adjust the membrane")
def adjust_scenes(
    job: MosaicJob,
    scenes: Sequence[PlacedScene],
    calibrations: Sequence[Calibration],
    links: list[Links],
    datum: Datum,
    mass_points: Sequence[np.ndarray],
    held: Sequence[HeldScene] = (),
) -> list[SceneAdjustment]:
    """Returns each scene's final position, with its residuals and errors, from its tie points.

    The `held` scenes that `links` reach take part, and their new positions are discarded.
    """
    options = job.options
    count = len(scenes)
    linked = sorted({link.second for link in links if link.second >= count})
    supporting = [held[index - count] for index in linked]
    new_index = {index: count + rank for rank, index in enumerate(linked)}
    links = [replace(link, second=new_index.get(link.second, link.second)) for link in links]

    def solve() -> list[SceneAdjustment]:
        nets = []
        for scene, calibration, unpaired in zip(scenes, calibrations, mass_points, strict=True):
            net = _net(scene, calibration.ties, options)
            net = replace(net, track=calibration.track, mass_points=unpaired)
            nets.append(calibrate_sigmas(net, scene.placement))
        system = ObservationEquations(nets + [_held_net(h, options) for h in supporting], links)
        groups = group_scenes(len(system.nets), links)
        choice = _choose_stiffness(system, groups)
        if len(system.observations) <= MAX_JOINT_OBSERVATIONS:
            groups = [list(range(count))]
        groups = [[index for index in group if index < count] for group in groups]
        fits = _adjust(system, [group for group in groups if group], choice)
        if options.single_mesh or options.ties == "fixed" or options.free_net:
            with progress.step("Adjusting as in the paper"):
                fits = _as_in_the_paper(options, nets, fits)
        finished = []
        for fit, net, calibration in zip(fits, nets, calibrations, strict=True):
            errors = np.hypot(fit.node_errors, calibration.error)
            shared = estimate_systematic_error(
                fit, datum.kind, max(net.pixel, datum.pixel), choice.lean_m
            )
            finished.append(replace(fit, node_errors=errors, shared_error=shared))
        return finished

    inputs = [scene.key for scene in scenes], calibrations, links, datum, mass_points
    variant = options.mesh, options.ties, options.single_mesh, options.free_net
    support = [(each.scene.key, each.fit, each.track) for each in supporting]
    key = fingerprint(ADJUST_VERSION, inputs, support, variant)
    return job.out.cached("adjustment", key, solve)


@step("Carry strips across gaps")
def carry_strips(coregistration: Coregistration) -> Coregistration:
    """Places the strips that were refused for cloud or for lack of buildings by the others."""
    options = coregistration.job.options
    fits = dict(coregistration.fits)
    scenes = {scene.number: scene for scene in coregistration.scenes}
    placed = [(scene.outline, scene.placement) for scene in coregistration.scenes]
    refusals = {}
    for number, scene in coregistration.refusals.items():
        fit = None
        if _has_nothing_to_match(scene):
            fit = carry(_net(scene, TiePoints.empty(), options), placed)
        if fit is None:
            refusals[number] = scene
        else:
            shared = max(other.shared_error for other in coregistration.fits.values())
            fits[number] = replace(fit, shared_error=shared)
            scenes[number] = scene.placed(fit.placement)

    numbers = sorted(scenes)
    position = [numbers.index(scene.number) for scene in coregistration.scenes]
    links = [
        replace(link, first=position[link.first], second=position[link.second])
        for link in coregistration.links
    ]
    return replace(
        coregistration,
        scenes=[scenes[number] for number in numbers],
        refusals=refusals,
        fits={number: fits[number] for number in numbers},
        links=links,
    )


def _has_nothing_to_match(scene: RefusedScene) -> bool:
    """A scene with many buildings that match nothing may lie anywhere, and is not carried."""
    if scene.refusal.cause != "no match":
        return scene.refusal.cause in NOTHING_TO_MATCH
    claimed = scene.placed(Placement.uncorrected(scene.outline))
    return len(detected_buildings(claimed)) < MIN_DETECTED_BUILDINGS


def _net(scene: AnalysedScene, ties: TiePoints, options: MosaicOptions) -> Net:
    return Net(scene.outline, scene.working_pixel, ties, int(options.mesh.removeprefix("q")))


def _held_net(held: HeldScene, options: MosaicOptions) -> Net:
    net = replace(_net(held.scene, held.fit.ties, options), track=held.track)
    return supporting_net(net, held.fit)


def _choose_stiffness(system: ObservationEquations, groups: Sequence[list[int]]) -> StochasticModel:
    """Each scene's stiffness as its group chooses it, and the median of the groups' roof lean."""
    calls = [partial(choose_stiffness, system.subset(group)) for group in groups]
    choices = parallel_map("Choosing the stiffness", calls)
    stiffnesses = chain(*(choice.stiffnesses for choice in choices))
    by_scene = dict(zip(chain(*groups), stiffnesses, strict=True))
    lean_m = float(np.median([choice.lean_m for choice in choices]))
    return StochasticModel([by_scene[index] for index in sorted(by_scene)], lean_m)


def _adjust(
    system: ObservationEquations, groups: Sequence[list[int]], choice: StochasticModel
) -> list[SceneAdjustment]:
    """Each group among its neighbours."""
    calls = []
    for group in groups:
        members = [*group, *system.supporting_scenes(group)]
        of_members = StochasticModel(
            [choice.stiffnesses[index] for index in members], choice.lean_m
        )
        calls.append(partial(adjust_group, system.subset(members), of_members, len(group)))
    fits = chain(*parallel_map("Adjusting", calls))
    by_scene = dict(zip(chain(*groups), fits, strict=True))
    return [by_scene[index] for index in sorted(by_scene)]


def _as_in_the_paper(
    options: MosaicOptions, nets: list[Net], fits: list[SceneAdjustment]
) -> list[SceneAdjustment]:
    if options.single_mesh:
        return in_single_mesh(nets, fits, options.ties == "fixed", options.free_net)
    if options.ties == "fixed":
        fits = [with_fixed_ties(fit, net.pixel) for fit, net in zip(fits, nets, strict=True)]
    if options.free_net:
        fits = [with_free_net(fit) for fit in fits]
    return fits
