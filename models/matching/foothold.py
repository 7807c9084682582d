"""Capture from start to end: propose poses, check each with fine windows, and grow the first that holds."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from models.geometry.grid import Grid
from models.matching.capture import TURNS, Search, best_pose, propose, richest_patches
from models.matching.growth import grow
from models.matching.ties import Ties
from models.matching.verdict import LUCK_IN_A_PATCH, Verdict
from models.matching.windows import MARGIN_PX, WindowRule, match_windows
from models.membrane.net import Net
from models.membrane.placement import Placement, Similarity
from models.membrane.quick_fit import quick_fit

CHECKED_PX = 384


def capture(
    wide: Search,
    close: Search,
    rule: WindowRule,
    places: np.ndarray,
    richness: np.ndarray,
    outline: np.ndarray,
    max_shift: float,
    hint: Similarity | None = None,
) -> Placement | None:
    """A placement good to a pixel or two, or None.

    `wide` is searched while the scene's place, and so its heights, are unknown; `close` once there is a pose.
    """
    patches = richest_patches(places, richness, wide.patch_cells * wide.cell)
    poses: Iterator[Similarity]
    if hint:
        guesses = (Similarity(patch, complex(hint.to_target(patch))) for patch in patches)
        poses = (found.pose for guess in guesses if (found := best_pose(wide, guess, 300, TURNS)))
    else:
        poses = propose(wide, patches, max_shift, complex(outline.mean()))
    for pose in poses:
        ties, verdict = _check(close, rule, pose)
        if verdict.convincing(LUCK_IN_A_PATCH):
            seed = Similarity(pose.start, pose.target + np.mean(ties.targets - pose.to_target(ties.starts)), pose.turn)
            return quick_fit(
                Net(outline, close.pixel, Ties.join([ties, grow(close, seed, places, richness)])), pose.turn
            )
    return None


def _check(search: Search, rule: WindowRule, pose: Similarity) -> tuple[Ties, Verdict]:
    block = Grid.around(pose.target, CHECKED_PX, search.pixel)
    grid = block.padded(MARGIN_PX)
    seen = search.look(pose.to_start(grid.centres()), grid.centres())
    measured, tried = match_windows(search.reference(grid), seen, block, rule)
    ties = replace(measured, starts=pose.to_start(measured.starts))
    if not len(ties):
        return ties, Verdict(0, len(tried))
    around = pose.to_start(grid.centres()[[0, 0, -1, -1], [0, -1, 0, -1]])
    residuals = ties.targets - quick_fit(Net(around, search.pixel, ties), pose.turn).to_target(ties.starts)
    return ties[abs(residuals) < 2 * search.pixel], Verdict.of(residuals, len(tried), search.pixel)
