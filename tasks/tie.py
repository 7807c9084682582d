"""Steps that tie the scenes to the cadastre and to each other."""

from collections.abc import Sequence
from functools import partial
from itertools import chain, islice

import numpy as np
import shapely

from data_catalog.fingerprints import fingerprint
from data_catalog.footprints import Cadastre
from data_catalog.job import MosaicJob
from data_catalog.views import Placed
from infra.workers import spread
from models.geometry.grid import Grid, as_pairs
from models.matching.ties import Foothold, Links, Refusal, Ties
from models.matching.verdict import LUCK_IN_A_SCENE, Verdict
from models.matching.windows import MARGIN_PX
from models.membrane.net import Net
from models.membrane.placement import Placement
from models.membrane.quick_fit import quick_fit
from tasks import capture
from tasks.measure import PATCH_PX, blocks_over, link_block, patches_over, tie_blocks
from tasks.read import NO_PIXELS, Sighting
from tasks.step import step

TIES_VERSION = 2
# A scene that has more pixels than these patches is measured in a sample of them.
ROUNDS = (("Measuring ties", 100), ("Measuring ties again", 1500))
BLOCKS_IN_A_CALL = 8
ROUGH_TIES = 1200  # for the fit that guides the next round
MOST_TIES = 5000  # in one scene; more cost time and gain nothing
MOST_LINKS = 400  # between two scenes
FEWEST_LINKS = 6

Outcome = Foothold | Refusal


@step("Tie to the cadastre")
def tie_scenes(job: MosaicJob, sightings: Sequence[Sighting], cadastre: Cadastre | None) -> list[Outcome]:
    views = [sighting.view for sighting in sightings]
    inputs = views, cadastre, job.gcps, job.options.max_shift, job.options.matcher
    return job.out.remembered("ties", fingerprint(TIES_VERSION, inputs), lambda: _tie(job, sightings, cadastre))


def _tie(job: MosaicJob, sightings: Sequence[Sighting], cadastre: Cadastre | None) -> list[Outcome]:
    outcomes: list[Outcome] = [
        Refusal(NO_PIXELS if sighting.is_empty else "it has no control points") for sighting in sightings
    ]
    usable = [k for k, sighting in enumerate(sightings) if not sighting.is_empty]
    control = {k: capture.control_ties(sightings[k].view, [p for p in job.gcps if p.scene == k]) for k in usable}
    if cadastre:
        extent, reach = capture.extent_of(cadastre), job.options.max_shift
        calls = [partial(capture.by_buildings, sightings[k], cadastre, extent, control[k], reach) for k in usable]
        captured = dict(zip(usable, spread("Searching for the scenes", calls), strict=True))
        found = [Placed.at(k, sightings[k].view, at) for k, at in captured.items() if isinstance(at, Placement)]
        refined = _refine(found, sightings, cadastre, job.options.matcher)
        for k, outcome in captured.items():
            outcomes[k] = outcome if isinstance(outcome, Refusal) else refined[k]
    for k in usable:
        own = outcomes[k]
        if isinstance(own, Foothold):
            outcomes[k] = Foothold(own.placement, Ties.join([own.ties, control[k]]), len(control[k]))
            shift = abs(own.placement.to_target(sightings[k].view.outline) - sightings[k].view.outline).min()
            if shift > job.options.max_shift * 1.02 and not len(control[k]):
                outcomes[k] = Refusal(f"it seems to lie {shift:,.0f} m off, which is beyond --max-shift")
        elif len(control[k]):
            outcomes[k] = capture.by_control_points(sightings[k].view, control[k])
    _through_neighbours(outcomes, sightings, job.options.max_shift)
    return outcomes


def _refine(
    scenes: Sequence[Placed], sightings: Sequence[Sighting], cadastre: Cadastre, matcher: str
) -> dict[int, Outcome]:
    """Twice, since a window measures best once the scene no longer turns or stretches within it."""
    outcomes: dict[int, Outcome] = {}
    for label, most in ROUNDS:
        measured = _measure(label, scenes, _blocks(scenes, sightings, cadastre, most), cadastre, "correlation")
        judged = spread(
            "Checking ties", [partial(_judge, s, *found) for s, found in zip(scenes, measured, strict=True)]
        )
        outcomes |= {scene.number: outcome for scene, outcome in zip(scenes, judged, strict=True)}
        scenes = [
            Placed.at(s.number, s.view, o.placement)
            for s, o in zip(scenes, judged, strict=True)
            if isinstance(o, Foothold)
        ]
    if matcher == "triangles":
        blocks = [blocks_over(scene.ground, scene.scene.working_pixel) for scene in scenes]
        for scene, (ties, _) in zip(
            scenes, _measure("Pairing triangles", scenes, blocks, cadastre, matcher), strict=True
        ):
            too_few = Refusal("too few of its buildings pair up by similar triangles; try --matcher correlation")
            outcomes[scene.number] = Foothold(scene.placement, ties) if len(ties) >= 6 else too_few
    return outcomes


def _blocks(scenes: Sequence[Placed], sightings: Sequence[Sighting], cadastre: Cadastre, most: int) -> list[list[Grid]]:
    calls = {
        scene.number: partial(patches_over, scene, sightings[scene.number], cadastre, most)
        for scene in scenes
        if scene.ground.area > most * (scene.scene.working_pixel * (PATCH_PX + 2 * MARGIN_PX)) ** 2
    }
    samples = dict(zip(calls, spread("Choosing where to measure", calls.values()), strict=True))
    return [samples.get(scene.number) or blocks_over(scene.ground, scene.scene.working_pixel) for scene in scenes]


def _measure(
    label: str, scenes: Sequence[Placed], blocks: Sequence[list[Grid]], cadastre: Cadastre, matcher: str
) -> list[tuple[Ties, int]]:
    calls = [
        [
            partial(tie_blocks, scene, cadastre, own[k : k + BLOCKS_IN_A_CALL], matcher)
            for k in range(0, len(own), BLOCKS_IN_A_CALL)
        ]
        for scene, own in zip(scenes, blocks, strict=True)
    ]
    results = iter(spread(label, chain(*calls)))
    by_scene = [list(islice(results, len(own))) for own in calls]
    return [(Ties.join([ties for ties, _ in parts]), sum(tried for _, tried in parts)) for parts in by_scene]


def _judge(scene: Placed, ties: Ties, tried: int) -> Outcome:
    pixel, kept = scene.scene.working_pixel, ties.thinned(MOST_TIES)
    net = Net(scene.view.outline, pixel, kept.thinned(ROUGH_TIES))
    placement = quick_fit(net, np.mean(scene.placement.turns)) if len(ties) else None
    verdict = Verdict.of(ties.targets - placement.to_target(ties.starts) if placement else ties.shifts, tried, pixel)
    if placement and verdict.convincing(LUCK_IN_A_SCENE):
        return Foothold(placement, kept)
    return Refusal(f"only {verdict.agreeing} of {tried} windows agree on its place")


def _through_neighbours(outcomes: list[Outcome], sightings: Sequence[Sighting], max_shift: float) -> None:
    """Each round may place scenes that are in turn the neighbours of others."""
    newest = placed_so_far(outcomes, sightings)
    while newest:
        calls = {}
        for k, sighting in enumerate(sightings):
            if isinstance(outcomes[k], Refusal) and not sighting.is_empty:
                claimed = shapely.Polygon(as_pairs(sighting.view.outline))
                if near := [scene for scene in newest if scene.ground.distance(claimed) <= max_shift]:
                    calls[k] = partial(_by_neighbours, k, sighting, near, max_shift)
        newest = [scene for scene in spread("Searching by neighbours", calls.values()) if scene]
        for scene in newest:
            outcomes[scene.number] = Foothold(scene.placement, Ties.join([]))


def _by_neighbours(number: int, sighting: Sighting, neighbours: Sequence[Placed], max_shift: float) -> Placed | None:
    placement = capture.by_neighbours(sighting, neighbours, max_shift)
    if placement is None:
        return None
    scene = Placed.at(number, sighting.view, placement)
    # Only links will hold it in the adjustment, so there must be enough.
    counts = [sum(len(call()) for call in _link_calls(scene, other)) for other in neighbours]
    return scene if max(counts) >= 2 * FEWEST_LINKS else None


def placed_so_far(outcomes: Sequence[Outcome], sightings: Sequence[Sighting]) -> list[Placed]:
    return [Placed.at(k, sightings[k].view, o.placement) for k, o in enumerate(outcomes) if isinstance(o, Foothold)]


def neighbouring(scenes: Sequence[Placed], distance: float = 0.0) -> list[tuple[Placed, Placed]]:
    grounds = np.array([scene.ground for scene in scenes], object)
    pairs = shapely.STRtree(grounds).query(grounds, "dwithin", distance).T
    return [(scenes[i], scenes[j]) for i, j in sorted(pairs.tolist()) if i < j]


def _link_calls(first: Placed, second: Placed) -> list[partial[Ties]]:
    pixel = max(first.scene.working_pixel, second.scene.working_pixel)
    return [partial(link_block, first, second, block) for block in blocks_over(first.ground & second.ground, pixel)]


@step("Tie the scenes to each other")
def link_scenes(job: MosaicJob, scenes: Sequence[Placed]) -> list[Links]:
    """Links count scenes by their position in `scenes`."""

    def link() -> list[Links]:
        position = {scene.number: k for k, scene in enumerate(scenes)}
        pairs = {(position[a.number], position[b.number]): _link_calls(a, b) for a, b in neighbouring(scenes)}
        results = iter(spread("Tying the overlaps", [call for calls in pairs.values() for call in calls]))
        links = [
            Links(*pair, Ties.join(list(islice(results, len(calls)))).thinned(MOST_LINKS))
            for pair, calls in pairs.items()
        ]
        return [link for link in links if len(link.ties) >= FEWEST_LINKS]

    return job.out.remembered("links", fingerprint(TIES_VERSION, [scene.key for scene in scenes]), link)
