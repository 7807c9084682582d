"""Where overlapping scenes disagree, one of them may be under cloud or shadow. This finds which."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import ndimage

from models.compose.clouds import RIM_BRIGHTNESS, Sky

LEAST_DIFFERENCE = 0.12  # in units of brightness
LEAST_TEXTURE_LOSS = 0.22  # natural logarithm of the ratio
MARGIN_CELLS = 2
NEWER_LOOKS = 4


@dataclass(frozen=True)
class Offer:
    """What one scene shows of a block of cells, on a scale of brightness that all scenes share."""

    sky: np.ndarray
    brightness: np.ndarray
    texture: np.ndarray
    roofs: np.ndarray
    depth: np.ndarray  # metres inside the scene's outline
    misfit: float = 0.0  # by how much it differs from its neighbours even under a clear sky
    trusted: bool = False  # its sky comes from a delivered mask
    recency: float = 0.0  # in a rolling mosaic, when it was taken


def without_the_outdated(offers: Sequence[Offer]) -> list[Offer]:
    """A scene withdraws where several newer ones see no cloud by themselves.

    Otherwise each old scene would keep the few cells in which it wins some dispute, and so never retire.
    """
    kept = []
    for offer in offers:
        looks = sum(other.sky <= Sky.DOUBTFUL for other in offers if other.recency > offer.recency)
        kept.append(replace(offer, sky=np.where(looks >= NEWER_LOOKS, np.uint8(Sky.NOTHING), offer.sky)))
    return kept


def settle(offers: Sequence[Offer]) -> np.ndarray:
    """Each scene's sky, (scenes, rows, columns). Cloud and shadow alike take away texture, whatever lies beneath."""
    skies = np.stack([offer.sky for offer in offers])
    for i, j in combinations(range(len(offers)), 2):
        for brighter, darker in ((i, j), (j, i)):
            veiled, shaded = _blame(offers[brighter], offers[darker])
            for k, verdict in ((brighter, veiled), (darker, shaded)):
                if not offers[k].trusted:
                    skies[k] = np.maximum(skies[k], verdict)
    for sky in skies:
        sky[(sky == Sky.CLEAR) & ndimage.maximum_filter(sky >= Sky.SHADOW, 2 * MARGIN_CELLS + 1)] = Sky.DOUBTFUL
    return skies


def _blame(brighter: Offer, darker: Offer) -> tuple[np.ndarray, np.ndarray]:
    both = (brighter.sky != Sky.NOTHING) & (darker.sky != Sky.NOTHING)
    if not both.any():
        return np.zeros(both.shape, "uint8"), np.zeros(both.shape, "uint8")
    excess = brighter.brightness - darker.brightness
    # Cells of two scenes never cover quite the same ground, which shows where there is much contrast.
    tolerance = LEAST_DIFFERENCE + 2.5 * min(brighter.misfit, darker.misfit, LEAST_DIFFERENCE)
    differs = both & (excess > tolerance + 0.5 * np.minimum(brighter.texture, darker.texture))
    differs = ndimage.binary_dilation(
        ndimage.binary_opening(differs, np.ones((3, 3), bool)), iterations=2, mask=differs
    )
    if not differs.any():
        return np.zeros(both.shape, "uint8"), np.zeros(both.shape, "uint8")

    def texture(offer: Offer) -> np.ndarray:
        # The wide look decides only on smooth fields and water, where the close one sees nothing but noise.
        values = offer.texture * differs
        return ndimage.gaussian_filter(values, 1.5) + 0.5 * ndimage.gaussian_filter(values, 6) + 1e-6

    gain = np.log(texture(brighter) / texture(darker))
    very_bright = (brighter.brightness > RIM_BRIGHTNESS) | (brighter.sky == Sky.CLOUD)
    veiled = differs & (gain < -LEAST_TEXTURE_LOSS)
    shaded = differs & (gain > LEAST_TEXTURE_LOSS) & (brighter.sky != Sky.CLOUD)
    # A harvested field differs too, and keeps its texture. There the likelier scene is only preferred.
    # Between two dates such a difference is news, and the newer scene keeps its place.
    open_ = differs & ~veiled & ~shaded & (brighter.recency == darker.recency)
    return (
        np.select([veiled & very_bright, veiled, open_ & very_bright], [Sky.CLOUD, Sky.SHADOW, Sky.DOUBTFUL], 0),
        np.select([shaded, open_ & ~very_bright], [Sky.SHADOW, Sky.DOUBTFUL], 0),
    )
