"""The two kinds of control, footprints and a reference image, behind one interface."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from data_catalog.cache.scenes import AnalysedScene, PlacedScene
from data_catalog.readers.raster.reference_image import ReferenceImage
from data_catalog.readers.vector.footprints import Cadastre
from models.geometry.grid import Bounds, Grid, bounds_of
from models.mosaic.matching import refusal
from models.mosaic.matching.acceptance import MIN_SITES
from models.mosaic.matching.capture import NEAR_SEARCH_M, PoseSearch, downsample
from models.mosaic.matching.refusal import Refusal
from models.mosaic.matching.windows import (
    EDGE_MATCHING,
    IMAGE_MATCHING,
    MAX_WINDOW_PX,
    ROOF_MATCHING,
    MatchSettings,
)
from models.mosaic.ties import MaskedImage

MIN_ROOFS_AT_SITE = 0.002  # about one house
MAX_COUNTED_FOOTPRINTS = 50  # a patch with more is no better to match
FOOTPRINTS_AT_ONCE = 250_000  # whatever is read of a mapped file stays in memory until it is let go
REFERENCE_OVERSAMPLING = 1.5  # a coarse reference is matched at pixels so much finer than its own

# The control, the scene, and the roofs' heights if there are any.
ImagePair = tuple[MaskedImage, MaskedImage, np.ndarray | None]


class Control(Protocol):
    """What a scene is matched with."""

    @property
    def rules(self) -> tuple[MatchSettings, ...]:
        """How to match windows: the most exact way first, and then those for noisier scenes."""

    def pixel(self, scene: AnalysedScene) -> float:
        """The pixel size in metres at which a scene is matched: a multiple of its working pixel."""

    def search(self, scene: AnalysedScene, max_shift: float) -> PoseSearch | None:
        """The coarse search for a scene, or None if there is no control within `max_shift` m."""

    def content_at_sites(self, scene: AnalysedScene) -> np.ndarray:
        """(n,) how much there is to match at each of the scene's sites."""

    def amounts(self, patches: Grid) -> np.ndarray:
        """(rows, columns) how much control there is in each pixel of a coarse grid."""

    def image_pair(self, scene: PlacedScene, grid: Grid) -> ImagePair | None:
        """What is to be matched on a grid, or None if there is no control on it."""

    def no_match(self, scene: AnalysedScene, max_shift: float) -> Refusal:
        """Why nothing fitted, as far as the control tells."""


@dataclass(frozen=True)
class FootprintControl:
    """Matches detected roofs with the cadastre."""

    cadastre: Cadastre
    extent: Bounds | None  # None if there are no footprints
    rules = (ROOF_MATCHING, ROOF_MATCHING.widened(64), ROOF_MATCHING.widened(MAX_WINDOW_PX))

    @classmethod
    def of(cls, cadastre: Cadastre) -> "FootprintControl":
        extents = []
        for first in range(0, len(cadastre.load()), FOOTPRINTS_AT_ONCE):
            boxes = cadastre.load().boxes[:, first : first + FOOTPRINTS_AT_ONCE]
            extents.append((*boxes[:2].min(1), *boxes[2:].max(1)))
        if not extents:
            return cls(cadastre, None)
        west, south, east, north = np.transpose(extents)
        return cls(cadastre, (west.min(), south.min(), east.max(), north.max()))

    def pixel(self, scene: AnalysedScene) -> float:
        return scene.working_pixel

    def search(self, scene: AnalysedScene, max_shift: float) -> PoseSearch | None:
        if self.extent is None:
            return None
        return PoseSearch(
            scene.roofs_at, self._roofs, self.extent, self.pixel(scene), ROOF_MATCHING
        )

    def content_at_sites(self, scene: AnalysedScene) -> np.ndarray:
        roofs = scene.detections.roofs_at_sites
        return np.where(roofs > MIN_ROOFS_AT_SITE, roofs, 0)

    def amounts(self, patches: Grid) -> np.ndarray:
        footprints = self.cadastre.load()
        west, south = footprints.boxes[:2, footprints.near(patches.bounds)]
        return np.minimum(patches.totals(west + 1j * south), MAX_COUNTED_FOOTPRINTS)

    def image_pair(self, scene: PlacedScene, grid: Grid) -> ImagePair | None:
        footprints = self.cadastre.load()
        if not len(footprints.near(grid.bounds)):
            return None
        return self._roofs(grid), scene.roofs(grid), footprints.rasterise_heights(grid)

    def no_match(self, scene: AnalysedScene, max_shift: float) -> Refusal:
        if np.count_nonzero(self.content_at_sites(scene)) < MIN_SITES:
            return refusal.no_buildings_detected()
        surroundings = bounds_of(scene.outline, min(NEAR_SEARCH_M, max_shift))
        mapped = len(self.cadastre.load().near(surroundings))
        if mapped < refusal.MIN_MAPPED_BUILDINGS:
            return refusal.few_buildings_mapped(mapped, max_shift)
        return refusal.no_match("its buildings match no footprints", max_shift)

    def _roofs(self, grid: Grid) -> MaskedImage:
        return self.cadastre.load().rasterise(grid), np.ones(grid.shape, bool)


@dataclass(frozen=True)
class ImageControl:
    """Matches a scene's detail with that of a reference image."""

    image: ReferenceImage
    rules = (IMAGE_MATCHING, EDGE_MATCHING, EDGE_MATCHING.widened(64))

    def pixel(self, scene: AnalysedScene) -> float:
        return scene.working_pixel * self._reduction(scene)

    def search(self, scene: AnalysedScene, max_shift: float) -> PoseSearch | None:
        if not len(self.image.near(bounds_of(scene.outline, max_shift))):
            return None
        return PoseSearch(
            scene.detail_at,
            self.image.detail,
            self.image.extent,
            self.pixel(scene),
            EDGE_MATCHING,
            reduction=self._reduction(scene),
        )

    def content_at_sites(self, scene: AnalysedScene) -> np.ndarray:
        return scene.detections.detail_at_sites

    def amounts(self, patches: Grid) -> np.ndarray:
        covered = np.zeros(patches.shape)
        for box in self.image.boxes[self.image.near(patches.bounds)]:
            if part := Grid.covering(tuple(box), patches.pixel).overlap(patches):
                covered[part.within(patches)] = 1
        return covered

    def image_pair(self, scene: PlacedScene, grid: Grid) -> ImagePair | None:
        if not len(self.image.near(grid.bounds)):
            return None
        reduction = self._reduction(scene)
        detail = downsample(scene.detail(grid.finer(reduction)), reduction)
        return self.image.detail(grid), detail, None

    def no_match(self, scene: AnalysedScene, max_shift: float) -> Refusal:
        if self.search(scene, max_shift) is None:
            return refusal.not_covered(max_shift)
        return refusal.no_match("it matches no part of the reference image", max_shift)

    def _reduction(self, scene: AnalysedScene) -> int:
        return max(round(self.image.pixel / REFERENCE_OVERSAMPLING / scene.working_pixel), 1)


def controls_of(cadastre: Cadastre | None, image: ReferenceImage | None) -> list[Control]:
    """Those of the two kinds that a job has."""
    controls: list[Control] = []
    if cadastre:
        controls.append(FootprintControl.of(cadastre))
    if image:
        controls.append(ImageControl(image))
    return controls
