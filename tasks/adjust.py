"""The step that adjusts all scenes together."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from data_catalog.fingerprints import fingerprint
from data_catalog.job import MosaicJob
from data_catalog.views import Placed
from infra import progress
from infra.workers import spread
from models.matching.ties import Foothold, Links
from models.membrane.adjustment import Fit, adjust, calibrated
from models.membrane.net import Net
from models.membrane.stiffness import Choice, choose_stiffness, groups_of
from models.membrane.system import System
from models.membrane.variants import in_single_mesh, with_fixed_ties, with_free_net
from tasks.step import step

ADJUST_VERSION = 1


@step("Adjust the membrane")
def adjust_scenes(
    job: MosaicJob, scenes: Sequence[Placed], footholds: Sequence[Foothold], links: list[Links]
) -> list[Fit]:
    options = job.options

    def solve() -> list[Fit]:
        nets = [
            calibrated(
                Net(s.view.outline, s.scene.working_pixel, f.ties, int(options.mesh[1:])), f.placement, f.surveyed
            )
            for s, f in zip(scenes, footholds, strict=True)
        ]
        system, groups = System(nets, links), groups_of(len(nets), links)
        choices = spread("Choosing the stiffness", [partial(choose_stiffness, system.part(group)) for group in groups])
        chosen = {
            k: own
            for group, choice in zip(groups, choices, strict=True)
            for k, own in zip(group, choice.stiffnesses, strict=True)
        }
        lean_m = float(np.median([choice.lean_m for choice in choices]))
        with progress.step("Adjusting"):
            fits = adjust(system, Choice([chosen[k] for k in range(len(nets))], lean_m))
            if options.single_mesh:
                fits = in_single_mesh(nets, fits, options.ties == "fixed")
            elif options.ties == "fixed":
                fits = [with_fixed_ties(fit, net.pixel) for fit, net in zip(fits, nets, strict=True)]
            return [with_free_net(fit) for fit in fits] if options.free_net else fits

    inputs = scenes, footholds, links, options.mesh, options.ties, options.single_mesh, options.free_net
    return job.out.remembered("adjustment", fingerprint(ADJUST_VERSION, inputs), solve)
