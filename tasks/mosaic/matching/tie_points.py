"""Measuring the tie points of coarsely placed scenes with one kind of control.

Dictionaries are by scene number.
"""

from collections.abc import Mapping, Sequence
from functools import partial

from data_catalog.cache.scenes import PlacedScene
from infra.workers import parallel_map
from models.geometry.grid import Grid
from models.mosaic.matching.acceptance import Measurement, Outcome, accept_triangles, fit_triangles
from models.mosaic.matching.patches import PATCH_PX, best_patches, blocks_over, is_worth_sampling
from models.mosaic.matching.triangles import match_triangles
from models.mosaic.matching.windows import MARGIN_PX, MAX_WINDOW_PX, MatchSettings, match_windows
from models.mosaic.ties import TiePoints
from tasks.mosaic.matching.controls import Control
from tasks.mosaic.matching.search import detected_buildings

# In the first round and in the second. A larger scene is measured in a sample of so many patches.
MAX_PATCHES = (100, 1500)
BLOCKS_PER_CALL = 8  # one small patch takes less time than sending a call

Blocks = Mapping[int, Sequence[Grid]]


def measure_tie_points(scenes: Sequence[PlacedScene], control: Control) -> dict[int, Outcome]:
    """Measures twice, since a window is most exact once the scene no longer turns within it."""
    blocks = _choose_blocks(scenes, control, MAX_PATCHES[0])
    best: dict[int, Measurement] = {}
    noisy = list(scenes)
    for rule in control.rules:
        rules = {scene.number: rule for scene in noisy}
        for number, measured in _measure("Measuring ties", noisy, rules, blocks, control).items():
            if number not in best or measured.rank > best[number].rank:
                best[number] = measured
        noisy = [scene for scene in noisy if best[scene.number].needs_wider_windows]

    accepted = [scene for scene in scenes if best[scene.number].is_accepted]
    moved = [scene.placed(best[scene.number].placement) for scene in accepted]
    rules = {scene.number: best[scene.number].rule for scene in moved}
    blocks = _choose_blocks(moved, control, MAX_PATCHES[1])
    best |= _measure("Measuring ties again", moved, rules, blocks, control)
    return {
        scene.number: best[scene.number].outcome(scene.placement, scene.outline) for scene in scenes
    }


def pair_triangles(scenes: Sequence[PlacedScene], control: Control) -> dict[int, Outcome]:
    """The paper's tie points and mass points. The first round's pairs guide the second."""
    for label in ("Pairing triangles", "Pairing triangles again"):
        blocks = {scene.number: blocks_over(scene.ground, control.pixel(scene)) for scene in scenes}
        paired = [ties for ties, _ in _match_all(label, scenes, {}, blocks, control)]
        scenes = [
            scene.placed(fit_triangles(scene.placement, ties, scene.outline, scene.working_pixel))
            for scene, ties in zip(scenes, paired, strict=True)
        ]
    calls = [partial(detected_buildings, scene) for scene in scenes]
    detected = parallel_map("Listing the mass points", calls)
    return {
        scene.number: accept_triangles(scene.placement, ties, buildings, scene.working_pixel)
        for scene, ties, buildings in zip(scenes, paired, detected, strict=True)
    }


def _choose_blocks(scenes: Sequence[PlacedScene], control: Control, max_patches: int) -> Blocks:
    calls = {
        scene.number: partial(_sample_patches, scene, control, max_patches)
        for scene in scenes
        if is_worth_sampling(scene.ground, control.pixel(scene), max_patches)
    }
    samples = parallel_map("Choosing where to measure", calls.values())
    blocks = dict(zip(calls, samples, strict=True))
    for scene in scenes:
        if not blocks.get(scene.number):
            blocks[scene.number] = blocks_over(scene.ground, control.pixel(scene), MAX_WINDOW_PX)
    return blocks


def _sample_patches(scene: PlacedScene, control: Control, max_patches: int) -> list[Grid]:
    """Those with most to match in both the scene and the control."""
    pixel = control.pixel(scene)
    patches = Grid.covering(scene.ground.bounds, pixel * PATCH_PX)
    sites = scene.placement.to_target(scene.geometry.starts(scene.detections.sites))
    in_scene = patches.totals(sites, control.content_at_sites(scene))
    return best_patches(patches, control.amounts(patches) * in_scene, pixel, max_patches)


def _measure(
    label: str,
    scenes: Sequence[PlacedScene],
    rules: Mapping[int, MatchSettings],
    blocks: Blocks,
    control: Control,
) -> dict[int, Measurement]:
    found = _match_all(label, scenes, rules, blocks, control)
    calls = {}
    for scene, (ties, tried) in zip(scenes, found, strict=True):
        rule = rules[scene.number]
        calls[scene.number] = partial(
            Measurement.of, ties, tried, rule, scene.outline, control.pixel(scene), scene.placement
        )
    return dict(zip(calls, parallel_map("Checking ties", calls.values()), strict=True))


def _match_all(
    label: str,
    scenes: Sequence[PlacedScene],
    rules: Mapping[int, MatchSettings],
    blocks: Blocks,
    control: Control,
) -> list[tuple[TiePoints, int]]:
    """Each scene's tie points, and the number of windows tried. Without a rule, by triangles."""
    calls = []
    owners = []
    for scene in scenes:
        for first in range(0, len(blocks[scene.number]), BLOCKS_PER_CALL):
            batch = blocks[scene.number][first : first + BLOCKS_PER_CALL]
            calls.append(partial(_match_blocks, scene, control, batch, rules.get(scene.number)))
            owners.append(scene.number)
    parts: dict[int, list[TiePoints]] = {scene.number: [] for scene in scenes}
    tried = dict.fromkeys(parts, 0)
    for number, (ties, count) in zip(owners, parallel_map(label, calls), strict=True):
        parts[number].append(ties)
        tried[number] += count
    return [(TiePoints.join(parts[number]), tried[number]) for number in parts]


def _match_blocks(
    scene: PlacedScene, control: Control, blocks: Sequence[Grid], rule: MatchSettings | None
) -> tuple[TiePoints, int]:
    parts = []
    tried = 0
    for block in blocks:
        pair = control.image_pair(scene, block.padded(MARGIN_PX))
        if pair is None:
            continue
        reference, image, heights = pair
        if rule is None:
            parts.append(match_triangles(reference, image, block))
        else:
            ties, windows = match_windows(reference, image, block, rule, heights)
            parts.append(ties)
            tried += len(windows)
    return scene.geometry.in_start_system(TiePoints.join(parts), scene.placement), tried
