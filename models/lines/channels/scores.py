"""A line's score: how clearly the ground shows a bed where the finished line lies."""

import numpy as np

from models.lines.channels import kernel
from models.lines.channels.calibration import threshold_at
from models.lines.channels.energy import Observations
from models.lines.channels.pyramid import (
    HEIGHT,
    MAX_SPAN,
    MIN_SPAN,
    channel_response,
    known_at,
    level_of,
    read_at,
)

CREASE_SPAN = 5.0  # pixels, at which a valley without bank tops is judged
SECTION = np.linspace(-0.75, 0.75, 13)  # in spans from the line


def bed_scores(observations: Observations, nodes: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """From 0 to 1 for `graph.POINT` records, whose unit `normals` point across their lines.

    It is the product of two shares. The first is 1 − 2^(−s²) for banks that are s times as steep
    as the detection threshold. The second falls from 1 on the lowest point between the banks to 0
    at the height of the lower bank.
    """
    pyramid = observations.pyramid
    positions = np.ascontiguousarray(nodes["at"])
    spans = nodes["span"].astype("float64")
    strengths = np.zeros(len(nodes))
    _measure_strengths(observations, positions, normals, spans, strengths)
    sections = read_at(pyramid, positions[:, None] + (normals * spans)[:, None] * SECTION, HEIGHT)
    sections -= sections.min(1, keepdims=True)
    middle = len(SECTION) // 2
    lower_bank = np.minimum(sections[:, :middle].max(1), sections[:, middle + 1 :].max(1))
    on_bed = np.clip(1 - sections[:, middle] / np.maximum(lower_bank, 1e-9), 0, 1)
    return (1 - 0.5 ** (strengths**2)) * on_bed * known_at(pyramid, positions)


@kernel
def _measure_strengths(
    observations: Observations,
    positions: np.ndarray,
    normals: np.ndarray,
    spans: np.ndarray,
    strengths: np.ndarray,
) -> None:
    """Raises each of the `strengths` to the banks' response over the detection threshold."""
    for k in range(len(positions)):
        # A node's span is a mean along its line, so others are tried too.
        for trial in (0.7 * spans[k], spans[k], 1.4 * spans[k], CREASE_SPAN):
            span = min(max(trial, MIN_SPAN), MAX_SPAN)
            level = level_of(span)
            at = positions[k]
            response, _ = channel_response(observations.pyramid, level, at, normals[k], span)
            threshold = threshold_at(observations.thresholds, level, at, normals[k], span)
            strengths[k] = max(strengths[k], response / threshold)
