"""Fit the building network. Needs PyTorch."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch.nn import functional

from models.detection.detector import Detector
from models.detection.network import BuildingNet, to_onnx
from models.detection.registration import on_detections
from models.detection.samples import LabelledPicture, draw_sample

BATCH = 12
TIE_WEIGHT = 0.7
SATELLITE_SHARE = 0.15  # real satellite pictures teach real blur, but their labels are the less exact


def _chances(pictures: Sequence[LabelledPicture]) -> np.ndarray:
    """How often to draw each picture: the more roofs the more often, though less than in proportion."""
    chance = np.sqrt([len(picture.roofs) + 1 for picture in pictures])
    aerial = np.array([picture.is_aerial for picture in pictures])
    for group, share in ((aerial, 1 - SATELLITE_SHARE), (~aerial, SATELLITE_SHARE)):
        if group.any():
            chance[group] *= share / chance[group].sum()
    return chance / chance.sum()


def tie_error(predicted: torch.Tensor, roofs: torch.Tensor) -> torch.Tensor:
    """For each sample, the squared shift in pixels that correlating it with its label would find.

    Cross-entropy alone hedges towards the shadows or away from them, and ties inherit that as a bias.
    """

    def slopes(values: torch.Tensor) -> torch.Tensor:
        smooth = functional.avg_pool2d(values, 2, 1)
        return torch.stack([smooth.diff(dim=2)[:, 1:], smooth.diff(dim=1)[:, :, 1:]], 1)

    # Least-squares matching of the slopes, whose own slopes are the design matrix.
    drawn, seen = slopes(roofs), slopes(predicted)
    pull = stiffness = torch.zeros(len(roofs))
    for axis in (2, 3):
        bend = drawn.diff(dim=axis)
        between = (seen.narrow(axis, 1, bend.shape[axis]) + seen.narrow(axis, 0, bend.shape[axis])) / 2
        pull = pull + (bend * between).sum((1, 2, 3)) ** 2
        stiffness = stiffness + (bend * seen.diff(dim=axis)).sum((1, 2, 3)) / 2
    # Bounded, and the same for a faint answer as for a bold one: otherwise it would pay to see nothing.
    edges = (drawn**2).sum((1, 2, 3))
    return pull / (pull + stiffness**2 + 1e-8) * (edges / 20).clamp(max=1)


def fit_network(
    pictures: Sequence[LabelledPicture],
    steps: int,
    seed: int,
    start: BuildingNet | None = None,
    on_step: Callable[[], None] = lambda: None,
) -> BuildingNet:
    """Train from scratch, or fine-tune `start` at a gentler rate."""
    torch.manual_seed(seed)
    rng = np.random.default_rng(seed)
    network = (start or BuildingNet()).to(memory_format=torch.channels_last).train()  # type: ignore[call-overload]
    rate = 1e-3 if start else 4e-3
    optimiser = torch.optim.AdamW(network.parameters(), rate, weight_decay=0.03)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda k: min((k + 1) / 100, 1, 1.6 * (1 - k / steps)))
    half_precision = torch.cpu._is_avx512_bf16_supported()  # twice as fast there, and far slower elsewhere
    # A new network learns from exact labels first. Only then can it register the others, or be asked about ties.
    mature = 0 if start else steps // 4
    pool = [picture for picture in pictures if picture.is_aerial] or list(pictures)
    chances = _chances(pool)
    for count in range(steps):
        if count == mature:
            detect = Detector(to_onnx(network))
            pool = [picture if picture.is_aerial else on_detections(picture, detect) for picture in pictures]
            chances = _chances(pool)
            network.train()
        drawn = [pool[k] for k in rng.choice(len(pool), BATCH, p=chances)]
        batch = [draw_sample(picture, rng) for picture in drawn]
        images, roofs = (torch.from_numpy(np.stack(part).astype("float32")) for part in zip(*batch, strict=True))
        with torch.autocast("cpu", enabled=half_precision):
            logits = network(images.contiguous(memory_format=torch.channels_last))
        loss = functional.binary_cross_entropy_with_logits(logits[:, 0].float(), roofs, pos_weight=torch.tensor(2.0))
        exact = torch.tensor([picture.is_aerial and count >= mature for picture in drawn])
        loss = loss + TIE_WEIGHT * (tie_error(logits[:, 0].float().sigmoid(), roofs) * exact).mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        on_step()
    return network.eval()
