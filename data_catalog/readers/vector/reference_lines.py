"""`--reference`: lines, polygons or a mask to score a result against."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import rasterio
import shapely
from affine import Affine
from rasterio import features
from rasterio.windows import Window

from data_catalog.readers.crs import StatedCrs
from data_catalog.readers.raster.rasters import open_checked, reading
from data_catalog.readers.vector import geoparquet
from data_catalog.readers.vector.layers import SUFFIXES as VECTOR_SUFFIXES
from data_catalog.readers.vector.layers import Layer, decode
from data_catalog.readers.vector.vectors import find_layer
from data_catalog.reports.lines.result import Comparison
from models.errors import InputError
from models.geometry.frame import MapFrame
from models.geometry.grid import Grid, as_complex, as_pairs
from models.geometry.outlines import affine_of, polygons_of
from models.lines.scoring import score_lines, score_pixels, single_lines

BLOCK_PX = 1024  # masks are read and rasterised in blocks, which bounds the memory
MAX_MASK_VALUES = 8  # a raster with more distinct values holds measurements, not classes
MASK_SAMPLE_PX = 512  # the side of the thinned copy in which they are counted
OUTLINE_TOLERANCE = 0.75  # pixels; takes the pixels' steps out of a mask's outline
BORDER_PX = 2.5  # the source's area comes from an overview, which reaches beyond its last pixels


@dataclass(frozen=True)
class Reference:
    """An opened reference.

    Attributes:
        crs: Empty if the source is an image that is not georeferenced.
        layer: None for a raster.
        is_mask: True for a raster or polygons, and False for lines.
    """

    path: Path
    crs: str
    layer: Layer | None
    is_mask: bool

    @classmethod
    def open(cls, path: Path, stated: StatedCrs, frame: MapFrame, grid: Grid) -> "Reference":
        """Checks the file, and that it reaches the source's `grid`."""
        layer: Layer | None = None
        if _is_raster(path):
            with open_checked(path) as dataset:
                _require_mask(path, dataset)
                declared = dataset.crs
                corners = shapely.box(0, 0, dataset.width, dataset.height).exterior.coords
                extent = shapely.Polygon([_transform(dataset) * corner for corner in corners])
        else:
            layer = find_layer(path, ["Line", "Polygon"], first=True)
            declared, bounds = layer.describe()
            if bounds is None:
                raise InputError(path, "it holds no lines", "Give a file of lines, or a mask.")
            extent = shapely.box(*bounds)
        is_mask = layer is None or _holds_polygons(layer)
        crs = (stated.find(path, declared) or frame.crs) if frame.crs else ""
        reference = cls(path, crs, layer, is_mask)
        source_box = reference._box_around(shapely.box(*grid.bounds), frame)
        if not source_box.intersects(extent.envelope.buffer(1e-9)):
            cure = (
                "Give a reference of the same place, or correct its CRS with --source-crs FILE=CRS."
            )
            raise InputError(path, "it does not overlap the source", cure)
        return reference

    def compare(
        self,
        lines: np.ndarray,
        frame: MapFrame,
        area: shapely.Geometry,
        pixel: float,
        buffer: float,
        widths: np.ndarray | None = None,
    ) -> tuple[Comparison, np.ndarray]:
        """Scores shapely lines. Everything is in the frame's metres.

        Args:
            area: Where the source has data. The reference counts only there.
            pixel: The source's.
            buffer: How near a match must be.
            widths: Of the lines. With them, a mask is compared pixel by pixel, and without them
                by its outline.

        Returns:
            The score, and the reference as shapely lines for the picture.
        """
        name = str(self.path)
        if not self.is_mask:
            true = single_lines(shapely.intersection(single_lines(self._shapes(frame, area)), area))
            score = score_lines(lines, true, buffer)
            return Comparison(reference=name, kind="lines", buffer_m=buffer, score=score), true
        marked, known = self._regions(frame, area)
        # Where the mask or the source ends, the mask's outline is no line on the ground.
        interior = known.buffer(-BORDER_PX * pixel, join_style="mitre")
        outline = single_lines(np.array([shapely.intersection(marked.boundary, interior)]))
        if widths is None:
            outline = shapely.simplify(outline, pixel * OUTLINE_TOLERANCE)
            score = score_lines(shapely.intersection(lines, interior), outline, buffer)
            return Comparison(reference=name, kind="outline", buffer_m=buffer, score=score), outline
        channels = shapely.buffer(lines, np.asarray(widths) / 2)
        score = score_pixels(*_count_pixels(channels, marked, known, pixel))
        return Comparison(reference=name, kind="pixels", buffer_m=None, score=score), outline

    def _box_around(self, area: shapely.Geometry, frame: MapFrame) -> shapely.Geometry:
        """A box in the reference's own CRS that holds `area`."""
        border = shapely.segmentize(area.envelope, area.envelope.length / 64)
        points = as_complex(shapely.get_coordinates(border))
        if self.crs:
            points = frame.to_crs(points, self.crs)
        return shapely.multipoints(as_pairs(points[np.isfinite(points)])).envelope

    def _in_frame(self, shapes: np.ndarray, frame: MapFrame) -> np.ndarray:
        if not self.crs:
            return shapes
        return shapely.transform(
            shapes, lambda xy: as_pairs(frame.from_crs(as_complex(xy), self.crs))
        )

    def _shapes(self, frame: MapFrame, area: shapely.Geometry) -> np.ndarray:
        assert self.layer
        batches = self.layer.batches(self._box_around(area, frame))
        shapes = shapely.force_2d(np.concatenate([np.zeros(0, object), *map(decode, batches)]))
        return self._in_frame(shapes[~shapely.is_missing(shapes)], frame)

    def _regions(
        self, frame: MapFrame, area: shapely.Geometry
    ) -> tuple[shapely.Geometry, shapely.Geometry]:
        """What the mask marks, and where within `area` it is not nodata."""
        if self.layer is not None:
            shapes = shapely.make_valid(
                self._shapes(frame, area), method="structure", keep_collapsed=False
            )
            return _union(list(shapes)), area
        marked = []
        known = []
        with reading(self.path), rasterio.open(self.path) as dataset:
            for block in Grid(1, 0, 0, dataset.width, dataset.height).pieces(BLOCK_PX):
                window = Window(block.column, block.row, block.columns, block.rows)
                values = dataset.read(1, window=window, masked=True)
                # Many masks declare their background as nodata.
                valid = np.isfinite(values.data) & (
                    ~np.ma.getmaskarray(values) | (dataset.nodata == 0)
                )
                offset = Affine.translation(block.column, block.row)
                marked += polygons_of(valid & (values.data != 0), offset)
                known += polygons_of(valid, offset)
            matrix = np.reshape(tuple(_transform(dataset)), (3, 3))
        in_pixels = shapely.segmentize(np.array([_union(marked), _union(known)]), 64)
        in_crs = shapely.transform(in_pixels, lambda xy: xy @ matrix[:2, :2].T + matrix[:2, 2])
        regions = shapely.make_valid(
            self._in_frame(in_crs, frame), method="structure", keep_collapsed=False
        )
        return regions[0], regions[1].intersection(area)


def data_area(values: np.ndarray, grid: Grid) -> shapely.Geometry:
    """The polygons in which an overview (rows, columns) on `grid` is not NaN."""
    return _union(polygons_of(np.isfinite(values), affine_of(grid)))


def _is_raster(path: Path) -> bool:
    return not path.is_dir() and path.suffix.lower() not in {
        *VECTOR_SUFFIXES,
        *geoparquet.SUFFIXES,
        ".zip",
        ".gpx",
    }


def _holds_polygons(layer: Layer) -> bool:
    """By its features, since a layer of single and multiple shapes has no type."""
    for batch in layer.batches(size=256):
        return set(shapely.get_dimensions(decode(batch))) - {-1} == {2}
    return False


def _require_mask(path: Path, dataset: rasterio.DatasetReader) -> None:
    shape = min(dataset.height, MASK_SAMPLE_PX), min(dataset.width, MASK_SAMPLE_PX)
    sample = dataset.read(1, out_shape=shape, masked=True).compressed()
    if len(np.unique(sample[np.isfinite(sample)])) > MAX_MASK_VALUES:
        raise InputError(
            path, "it has too many values for a mask", "Give lines, or a raster of 0 and 1."
        )


def _transform(dataset: rasterio.DatasetReader) -> Affine:
    """An image that is not georeferenced hangs below the origin, as a GIS shows it."""
    return Affine.scale(1, -1) if dataset.transform.is_identity else dataset.transform


def _union(polygons: list[shapely.Geometry]) -> shapely.Geometry:
    return shapely.union_all(polygons) if polygons else shapely.Polygon()


def _count_pixels(
    channels: np.ndarray, marked: shapely.Geometry, known: shapely.Geometry, pixel: float
) -> list[int]:
    """The pixels in `known` whose centres lie in both, in the channels, and in the marked area."""
    counts = np.zeros(3, int)
    if not known.is_empty:
        indexes = [
            shapely.STRtree(shapely.get_parts(shapes)) for shapes in (channels, marked, known)
        ]
        for block in Grid.covering(known.bounds, pixel).pieces(BLOCK_PX):
            in_result, in_mask, is_known = (_rasterise(index, block) for index in indexes)
            counts += [
                (layer & is_known).sum() for layer in (in_result & in_mask, in_result, in_mask)
            ]
    return counts.tolist()


def _rasterise(index: shapely.STRtree, block: Grid) -> np.ndarray:
    near = index.geometries[index.query(shapely.box(*block.bounds))]
    near = shapely.clip_by_rect(near, *block.padded(1).bounds)
    near = near[shapely.area(near) > 0]
    if not len(near):
        return np.zeros(block.shape, bool)
    return features.rasterize(near, block.shape, transform=affine_of(block), dtype="uint8") > 0
