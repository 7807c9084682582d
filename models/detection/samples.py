"""Training samples: labelled pictures as satellites of many kinds would see them. Needs PyTorch."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import ndimage
from torch.nn import functional

from models.detection.normalise import normalise

SAMPLE_PX = 80
PIXEL_RANGE_M = (2.0, 5.5)
LABEL_BLUR_PX = 0.45
LEAN_M = 1.1


@dataclass
class LabelledPicture:
    """RGB and roof share on one grid, both as bytes. Pictures of one `place` are withheld together."""

    place: str
    layers: np.ndarray  # (4, rows, columns): red, green, blue, roof
    pixel_m: float

    @property
    def is_aerial(self) -> bool:
        """Fine enough that a satellite's blur has to be added."""
        return self.pixel_m < PIXEL_RANGE_M[0]

    @cached_property
    def roofs(self) -> np.ndarray:
        """Some (row, column) places on roofs."""
        return np.argwhere(self.layers[3, ::3, ::3] > 127).astype("int32") * 3

    @cached_property
    def shadow_side(self) -> complex:
        """The direction, as columns + i·rows, in which the ground beside the roofs is darkest."""
        by_row, by_column = np.gradient(ndimage.gaussian_filter(self.layers[3].astype("float32"), 2))
        grey, beside = self.layers[:3].mean(0), (self.layers[3] < 20) & (np.hypot(by_row, by_column) > 1)
        darker = ((grey - grey[beside].mean()) * (by_column + 1j * by_row))[beside].sum() if beside.any() else 0
        return complex(np.exp(1j * np.angle(darker)))


def _cut(picture: LabelledPicture, centre: complex, step: complex, size: int) -> np.ndarray:
    """Image and label sampled together at `centre + step * (column + i row)`, so they share every sub-pixel shift.

    An aerial picture comes at twice the size, to be blurred and halved by `_through_optics`.
    """
    fold = 2 if picture.is_aerial else 1
    axis = (np.arange(size * fold) + 0.5) / fold - size / 2
    at = (centre + step * (axis + 1j * axis[:, None])).astype("complex64")
    left, top = (max(int(part.min()) - 2, 0) for part in (at.real, at.imag))
    cut = picture.layers[:, top : int(at.imag.max()) + 3, left : int(at.real.max()) + 3]
    grid = np.stack([(at.real - left) / cut.shape[2], (at.imag - top) / cut.shape[1]], -1) * 2 - 1
    mode = "bilinear" if picture.is_aerial else "bicubic"
    source = torch.from_numpy(cut.astype("float32"))[None]
    return (
        functional.grid_sample(source, torch.from_numpy(grid)[None], mode, "reflection", False)[0].numpy().clip(0, 255)
        / 255
    )


def _through_optics(layers: np.ndarray, size: int, blur_px: float) -> np.ndarray:
    axis = (np.arange(layers.shape[1]) + 0.5) * size / layers.shape[1]

    def reduce(values: np.ndarray, sigma_px: float) -> np.ndarray:
        weights = np.exp(-0.5 * ((axis - np.arange(size)[:, None] - 0.5) / sigma_px) ** 2)
        weights = (np.where(weights > 1e-6, weights, 0) / weights.sum(1, keepdims=True)).astype("float32")
        return weights @ values @ weights.T

    return np.concatenate([reduce(layers[:3], blur_px), reduce(layers[3:], LABEL_BLUR_PX)]).clip(0, 1)


def render(picture: LabelledPicture, centre: complex, step: complex, size: int, blur_px: float) -> np.ndarray:
    return _through_optics(_cut(picture, centre, step, size), size, blur_px)


def _smooth_noise(rng: np.random.Generator, bands: int, cells: int, size: int = SAMPLE_PX) -> np.ndarray:
    coarse = torch.from_numpy(rng.normal(size=(1, bands, cells, cells)).astype("float32"))
    return functional.interpolate(coarse, size, mode="bilinear")[0].numpy()


def _rebuild(layers: np.ndarray, shadow_px: complex, rng: np.random.Generator) -> None:
    """Other roofs and a lower sun. A network that knows only dark roofs takes shadows for them, and drifts that way."""
    image, roof, size = layers[:3], layers[3], layers.shape[1]
    if rng.random() < 0.55:
        tint = 0.25 * _smooth_noise(rng, 1, 20, size) + 0.05 * _smooth_noise(rng, 3, 20, size) + rng.normal(0.12, 0.18)
        tint += np.array([1, -0.15, -0.4], "float32")[:, None, None] * (
            0.25 * _smooth_noise(rng, 1, 28, size) + rng.normal(0.05, 0.15)
        ).clip(0)
        image *= np.exp(tint * roof)
    if rng.random() < 0.5:
        shade, tallness = np.zeros_like(roof), 0.75 + 0.25 * _smooth_noise(rng, 1, 12, size)[0]
        for share in np.linspace(0, 1, int(abs(shadow_px)) + 2)[1:]:
            moved = np.roll(roof, (round(share * shadow_px.imag), round(share * shadow_px.real)), (0, 1))
            shade = np.maximum(shade, moved * np.clip((tallness - share) * 5 + 1, 0, 1))
        darkest = np.quantile(image[:, ::4, ::4], 0.01, axis=(1, 2), keepdims=True) * rng.uniform(0.6, 1)
        image -= (shade - roof).clip(0) * rng.uniform(0.4, 0.9) * (image - darkest).clip(0)


def _moved(values: np.ndarray, shift: complex) -> np.ndarray:
    for axis, part in ((-1, shift.real), (-2, shift.imag)):
        whole, rest = int(np.floor(part)), np.float32(part % 1)
        values = np.roll(values, whole, axis) * (1 - rest) + np.roll(values, whole + 1, axis) * rest
    return values


def _lean(layers: np.ndarray, lean_px: complex, shadow_px: complex, rng: np.random.Generator) -> None:
    """A view from the side: roofs move and walls show. The label stays on the footprint, as a cadastre does."""
    image, base = layers[:3], layers[3]
    roof, colours = _moved(base, lean_px), _moved(image * base, lean_px)
    sunlit = np.clip(np.cos(np.angle(lean_px * np.conj(shadow_px))) + 0.3, 0, 1)
    dark, bright = np.quantile(image[:, ::4, ::4], [0.03, 0.995]).tolist()
    paint = (0.75 + 0.3 * _smooth_noise(rng, 1, 24, len(base))).clip(0.2)
    image += (base - roof).clip(0) * (dark + float(0.15 + sunlit) * (bright - dark) * paint - image)
    image[:] = image * (1 - roof) + colours


def _recolour(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Other seasons and other sensors."""
    grey = image.mean(0)
    mixing = np.eye(3) * rng.uniform(0.5, 1.6) + rng.normal(0, 0.2, (3, 3))
    image = np.maximum(grey + np.tensordot(mixing, image - grey, 1), 0.005) ** np.exp(rng.normal(0, 0.45))
    kind = rng.random()
    if kind < 0.12:
        return np.tensordot(rng.dirichlet((2, 2, 2)), image, 1)[None].repeat(3, 0)
    return image[::-1] if kind < 0.2 else image


def _blot(image: np.ndarray, roof: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Open water or thick cloud. Normalising blows their noise up, and it must not pass for roofs."""
    is_cloud = rng.random() < 0.55
    shape = _smooth_noise(rng, 1, int(rng.integers(2, 5)))[0] + rng.normal(0.4, 1.0)
    cover = np.clip(ndimage.gaussian_filter(shape, 3) * (rng.uniform(1, 6) if is_cloud else 30), 0, 1)
    level = image.mean((1, 2), keepdims=True) * (rng.uniform(1.6, 4) if is_cloud else rng.uniform(0.2, 0.8, (3, 1, 1)))
    if (image[0] == image[1]).all():
        level = level[:1]
    swell = ndimage.gaussian_filter(_smooth_noise(rng, 1, int(rng.integers(3, 14)))[0], 2) * 0.1 * rng.random() ** 3
    grain = ndimage.gaussian_filter(rng.normal(size=(len(level), *roof.shape)), rng.uniform(0, 1.1), axes=(1, 2))
    blank = level * (1 + swell) + grain * image.std() * 0.1 * rng.random()
    return image + cover * (blank - image), roof * np.clip((0.9 - cover) * 5, 0, 1)


def _degrade(image: np.ndarray, roof: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Sharpening, noise, cloud and a nodata edge; returns the normalised image and what stays visible of the label."""
    contrast = image.std((1, 2)).mean()
    if rng.random() < 0.2:
        image = image + rng.uniform(0, 1.2) * (image - ndimage.gaussian_filter(image, (0, 1, 1)))
    if rng.random() < 0.12:
        opacity = np.clip(_smooth_noise(rng, 1, 4) * rng.uniform(0.5, 2) - 0.4, 0, 1)
        image = image * (1 - opacity) + opacity * image.max() * rng.uniform(0.2, 1.5)
        roof = roof * np.clip((0.95 - opacity[0]) * 5, 0, 1)
    elif rng.random() < 0.2:
        image, roof = _blot(image, roof, rng)
    noise = rng.standard_normal(image.shape if np.any(image[0] != image[1]) else roof.shape, "float32")
    image = image + noise * contrast * 0.15 * rng.random() ** 2
    valid = np.ones(roof.shape, bool)
    if rng.random() < 0.1:
        rows, columns = np.indices(roof.shape) - SAMPLE_PX / 2
        valid = ((columns + 1j * rows) * np.exp(2j * np.pi * rng.random())).real < rng.uniform(0, SAMPLE_PX / 2)
    return normalise(image, valid) * np.float32(np.exp(rng.normal(0, 0.2))), roof * valid


def draw_sample(picture: LabelledPicture, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """One input and its label, at any turn and handedness: shadows then fall on every side alike."""
    rows, columns = picture.layers.shape[1:]
    row, column = rng.uniform((0, 0), (rows, columns))
    if len(picture.roofs) and rng.random() < 0.85:
        row, column = picture.roofs[rng.integers(len(picture.roofs))] + rng.normal(0, 40 / picture.pixel_m, 2)
    finest = PIXEL_RANGE_M[0] if picture.is_aerial else 0.65 * picture.pixel_m
    pixel_m = rng.uniform(finest, max(PIXEL_RANGE_M[1], 1.1 * picture.pixel_m))
    margin = min(0.5 * SAMPLE_PX * pixel_m / picture.pixel_m, rows / 2, columns / 2)
    centre = complex(np.clip(column, margin, columns - margin), np.clip(row, margin, rows - margin))
    step = pixel_m / picture.pixel_m * np.exp(2j * np.pi * rng.random())
    blur_px = 0.35 + 0.9 * rng.beta(1.5, 3) if picture.is_aerial else rng.uniform(0.2, 0.5)
    layers = _cut(picture, centre, step, SAMPLE_PX)
    if picture.is_aerial:
        shadow = picture.shadow_side * rng.uniform(3, 13) * np.exp(0.3j * rng.normal())
        per_metre = 2 / (picture.pixel_m * step)
        _rebuild(layers, shadow * per_metre, rng)
        if rng.random() < 0.5:
            _lean(layers, complex(*rng.normal(0, LEAN_M, 2)) * per_metre, shadow * per_metre, rng)
    layers = _through_optics(layers, SAMPLE_PX, blur_px)
    if rng.random() < 0.5:
        layers = layers[:, ::-1]
    return _degrade(_recolour(layers[:3], rng), layers[3], rng)
