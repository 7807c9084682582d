"""Harder surveys of earthworks: rounded, faint and broken, or branching. And ground without any."""

import numpy as np
import shapely
from scipy import ndimage

from models.lines.breaklines.lines import BreakLine
from models.simulate.dike import Earthwork, winding

Survey = tuple[np.ndarray, np.ndarray]  # positions and heights
NOISE_M = 0.06


def rounded(scene: Earthwork, seed: int, sigma: float, smooth_noise: bool = False) -> Survey:
    """A raster of 1 m, smoothed by a Gaussian of `sigma` metres.

    With `smooth_noise` the survey is smoothed, and otherwise the ground that is surveyed.
    """
    positions, heights = scene.pixels(seed, noise=NOISE_M if smooth_noise else 0)
    side = int(scene.size)
    heights = ndimage.gaussian_filter(heights.reshape(side, side), sigma, mode="nearest").ravel()
    if smooth_noise:
        return positions, heights
    return positions, heights + np.random.default_rng(seed).normal(0, NOISE_M, len(heights))


def height_above_ground(lines: list[BreakLine], scene: Earthwork, sigma: float) -> float:
    """The RMS height of the lines' vertices above the ground of `rounded`, without its noise."""
    side = int(scene.size)
    sharp = scene.pixels(0, noise=0)[1].reshape(side, side)
    ground = ndimage.gaussian_filter(sharp, sigma, mode="nearest")
    x, y, z = np.vstack([line.vertices for line in lines]).T
    on_ground = ndimage.map_coordinates(ground, [side - 0.5 - y, x - 0.5], mode="nearest")
    return float(np.sqrt(np.mean((z - on_ground) ** 2)))


def poor_survey(scene: Earthwork, seed: int) -> Survey:
    """Points with 0.12 m of noise, from 1.5 to 0.4 in a m², and gaps over a tenth of the ground."""
    positions, heights = scene.points(seed, noise=0.12)
    random = np.random.default_rng([seed, 2])
    side = int(scene.size)
    field = ndimage.gaussian_filter(random.normal(size=(side, side)), 2.5)
    is_gap = (field > 1.28 * field.std())[positions.imag.astype(int), positions.real.astype(int)]
    is_kept = ~is_gap & (random.random(len(heights)) > 0.73 * positions.real / scene.size)
    return positions[is_kept], heights[is_kept]


def smooth_hills(seed: int, size: int = 200) -> Survey:
    """A raster of 1 m without an edge. The seed picks hummocks, waves or domes, and their size."""
    positions, heights = winding(seed, (0, 1), (0, 0), size).pixels(seed)
    random = np.random.default_rng([seed, 3])
    scale = random.uniform(4, 14)
    turned = positions * np.exp(2j * np.pi * random.random()) / scale
    if seed % 4 == 0:
        field = ndimage.gaussian_filter(random.normal(size=(size, size)), scale, mode="wrap")
        relief = field.ravel() / field.std()
    elif seed % 4 == 1:
        relief = np.sin(turned.real + 0.5 * np.sin(turned.imag / 4))
    elif seed % 4 == 2:
        relief = np.sin(turned.real) * np.cos(turned.imag / 1.4)
    else:
        tops = random.uniform(0, size, (6, 2)) @ [1, 1j]
        relief = 2 * np.exp(-0.5 * (np.abs(positions[:, None] - tops) / (6 + scale)) ** 2).sum(1)
    return positions, heights + 0.3 * scale * relief


def branching(seed: int, section: Earthwork) -> Survey:
    """Points of a straight earthwork with this cross-section, from which a second one branches."""
    random = np.random.default_rng([seed, 4])
    positions, _ = section.points(seed)
    local = (positions - section.size * (0.5 + 0.5j)) * np.exp(2j * np.pi * random.random())
    on_branch = local * np.exp(1j * random.uniform(-0.4, 0.4))
    main = np.interp(local.imag, section.offsets, section.rises)
    branch = np.interp(on_branch.real, section.offsets, section.rises) * (local.imag < 0)
    rises = np.where(np.abs(branch) > np.abs(main), branch, main)
    return positions, section.base + rises + random.normal(0, NOISE_M, len(positions))


def loose_ends(lines: list[BreakLine], size: float, margin: float = 20) -> int:
    """How many ends touch no other line, further than `margin` inside the scene's square."""
    shapes = np.array([shapely.LineString(line.vertices[:, :2]) for line in lines], object)
    inner = shapely.box(margin, margin, size - margin, size - margin)
    return sum(
        inner.contains(end) and shapely.dwithin(shapes, end, 1e-6).sum() == 1
        for shape in shapes
        for end in shapely.get_parts(shape.boundary)
    )
