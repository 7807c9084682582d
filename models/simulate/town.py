"""A made-up town, drawn as an aerial camera would see it, with its exact footprints."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy import ndimage, spatial

from models.geometry.footprints import Footprints
from models.geometry.grid import Grid, as_complex, as_pairs

FIELDS = np.array([(88, 112, 76), (104, 124, 84), (150, 140, 112), (72, 98, 70), (132, 116, 98), (120, 132, 88)])
ROOFS = np.array([(150, 92, 76), (165, 110, 90), (92, 92, 100), (124, 122, 124), (112, 82, 74), (176, 174, 170)])
GARDEN, TREE, ROAD, WATER = (84, 104, 74), (50, 72, 52), (138, 136, 134), (48, 66, 70)
SHADOW_PER_METRE = -0.35 + 0.6j
QUARTER_M = 420


@dataclass(frozen=True)
class Town:
    grid: Grid
    picture: np.ndarray  # RGB, 0 to 255
    footprints: np.ndarray  # polygons


def draw_town(grid: Grid, seed: int) -> Town:
    rng = np.random.default_rng(seed)
    west, south, east, north = grid.bounds
    across = np.linspace(west - 50, east + 50, 200)
    bends = np.sin((across - west) / 330 + rng.uniform(0, 6)) * 110 + (across - across.mean()) * 0.2
    river = shapely.LineString(np.c_[across, south + 0.36 * (north - south) + bends]).buffer(16)
    quarters = _parcels(grid, QUARTER_M, rng)
    built = rng.random(len(quarters)) < 1.15 - abs(_centres(quarters) - grid.centre) / (
        0.75 * max(east - west, north - south)
    )
    layouts = [_lay_out(quarter, rng) for quarter in quarters[built]]
    streets = np.concatenate([shapely.boundary(quarters), *(streets for streets, _ in layouts)])
    houses = np.concatenate([houses for _, houses in layouts])
    houses = houses[~shapely.dwithin(houses, river, 12)]
    crowded = shapely.STRtree(houses).query(houses, "dwithin", 1.5)
    houses = np.delete(houses, crowded[1, crowded[0] < crowded[1]])

    def cover(polygons: np.ndarray) -> np.ndarray:
        return Footprints.from_polygons(shapely.get_parts(polygons)).rasterise(grid)

    def noise(metres: float) -> np.ndarray:
        step = max(int(metres / grid.pixel / 1.5), 1)
        shape = grid.rows // step + 1, grid.columns // step + 1
        values = ndimage.gaussian_filter(rng.standard_normal(shape, "float32"), metres / grid.pixel / step)
        return ndimage.uniform_filter((values / values.std()).repeat(step, 0).repeat(step, 1), step)[
            : grid.rows, : grid.columns
        ]

    def paint(share: np.ndarray, colour: np.ndarray | tuple[int, ...]) -> None:
        picture[:] += share * (np.reshape(colour, (3, 1, 1)).astype("float32") - picture)

    picture = np.zeros((3, *grid.shape), "float32")
    fields = _parcels(grid, 150, rng)
    crops = rng.integers(len(FIELDS), size=len(fields))
    for k, colour in enumerate(FIELDS):
        picture += cover(fields[crops == k]) * colour[:, None, None].astype("float32")
    gardens, roads, water = (
        cover(quarters[built]),
        cover(shapely.buffer(streets, 3, quad_segs=1)),
        cover(np.array([river])),
    )
    paint(gardens, GARDEN)
    picture *= 1 + 0.03 * noise(25) + (0.02 + 0.08 * gardens) * noise(3)
    paint(water, WATER)
    paint(roads, ROAD)

    roofs = cover(houses)
    woods = (noise(110) > 0.9) * (1 - gardens)
    trees = np.clip(3 * (noise(2.6) - 2.6 + 1.7 * gardens + 3.4 * woods), 0, 1) * (1 - np.maximum(roads, water))
    trees *= 1 - ndimage.maximum_filter(roofs, 3)
    shade = np.zeros_like(roofs)
    for metres in (2, 4, 6):
        shift = SHADOW_PER_METRE * metres / grid.pixel
        shade = np.maximum(shade, ndimage.shift(np.maximum(roofs, trees), (-shift.imag, shift.real), order=1))
    picture *= 1 - 0.5 * shade
    paint(trees, TREE)
    picture *= 1 + 0.16 * trees * noise(2)

    # Two slopes on each roof, the one towards the sun the brighter.
    corners = as_complex(shapely.get_coordinates(houses)).reshape(-1, 5)[:, :4]
    ridge = (corners[:, [1, 0]] + corners[:, [2, 3]]) / 2
    colours = rng.integers(len(ROOFS), size=len(houses))
    picture *= 1 - roofs
    for k, colour in enumerate(ROOFS):
        picture += cover(houses[colours == k]) * colour[:, None, None].astype("float32")
    away = ((corners[:, 0] - corners[:, 3]) * np.conj(SHADOW_PER_METRE)).real > 0
    eaves = np.where(away[:, None], corners[:, [0, 1]], corners[:, [3, 2]])
    picture *= 1 + 0.1 * roofs - 0.24 * cover(shapely.polygons(as_pairs(np.c_[eaves, ridge])))
    return Town(grid, picture.clip(1, 255), houses)


def _centres(polygons: np.ndarray) -> np.ndarray:
    return as_complex(shapely.get_coordinates(shapely.centroid(polygons)))


def _parcels(grid: Grid, size: float, rng: np.random.Generator) -> np.ndarray:
    seeds = Grid.covering(grid.bounds, size).padded(2).centres().ravel()
    seeds += size * 0.4 * (rng.uniform(-1, 1, len(seeds)) + 1j * rng.uniform(-1, 1, len(seeds)))
    cells = spatial.Voronoi(as_pairs(seeds - grid.centre))
    closed = [
        cells.vertices[region] + as_pairs(np.array(grid.centre))
        for region in cells.regions
        if region and -1 not in region
    ]
    parcels = shapely.intersection([shapely.Polygon(ring) for ring in closed], shapely.box(*grid.padded(8).bounds))
    return parcels[shapely.area(parcels) > 100]


def _lay_out(quarter: shapely.Polygon, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Gently curved streets, with detached houses or with halls on both sides."""
    centre, heading = complex(*quarter.centroid.coords[0]), np.exp(2j * np.pi * rng.random())
    size = rng.choice([1.0, 1.15, 2.2], p=[0.5, 0.35, 0.15])
    curve = rng.normal(0, 4e-4)

    def on_street(along: np.ndarray, aside: np.ndarray) -> np.ndarray:
        return centre + heading * (along + 1j * (aside + curve * along**2))

    offsets = np.cumsum(rng.uniform(58, 80, 13) * size**0.7)
    offsets = (offsets - offsets.mean())[:, None]
    streets = shapely.intersection(
        shapely.linestrings(as_pairs(on_street(np.linspace(-450, 450, 19), offsets))), quarter
    )
    along = np.cumsum(rng.uniform(17, 32, (26, 36)) * size, 1)
    along -= along.mean(1, keepdims=True)
    length, width = rng.uniform(9.5, 17, along.shape) * size, rng.uniform(8, 12, along.shape) * size**0.8
    sides = np.tile([1, -1], 13)[:, None] * (width / 2 + rng.uniform(7, 13, along.shape))
    middles = on_street(along, offsets.repeat(2, 0) + sides)
    turns = heading * np.exp(2j * curve * along) * np.where(rng.random(along.shape) < 0.25, 1j, 1)
    unit = np.array([-1 - 1j, 1 - 1j, 1 + 1j, -1 + 1j]) / 2
    corners = middles[..., None] + turns[..., None] * (
        length[..., None] * unit.real + 1j * width[..., None] * unit.imag
    )
    houses = shapely.polygons(as_pairs(corners[rng.random(along.shape) < 0.85]))
    return streets[~shapely.is_empty(streets)], houses[shapely.contains(quarter.buffer(-7), houses)]
