"""Still water is found and levelled, and other voids are left alone."""

import numpy as np
import pytest

from benchmarks.support.water_scenes import SCENES, SIDE_M
from models.geometry.grid import Grid
from models.terrain.coverage import Voids
from models.terrain.points import Role, as_points, concatenate_points, inside, select
from models.terrain.water.bodies import WaterClass, level_water
from models.terrain.water.levels import find_water_bodies
from models.terrain.water.shores import HALO_CELLS, find_evidence
from models.terrain.weighting.thinning import screen_and_thin

GRID = Grid.around(0j, SIDE_M // 2, 2.0)
CENTRES = GRID.centres()


def search(points, block_cells=100, others=None):
    points = screen_and_thin(points, 1.0, 1.0, 1.0, np.inf, False)
    others = concatenate_points([]) if others is None else others
    blocks = [
        block for block in GRID.blocks(block_cells) if inside(points["xy"], block.bounds).any()
    ]
    evidence = [
        find_evidence(
            block,
            [select(points, inside(points["xy"], block.padded(HALO_CELLS).bounds))],
            [1.0],
            [True],
            others,
        )
        for block in blocks
    ]
    return find_water_bodies(blocks, evidence)


def levelled(bodies):
    heights = np.full(GRID.shape, np.nan)
    variance = np.zeros(GRID.shape)
    classes = level_water(bodies, GRID, heights, variance)
    return classes == WaterClass.STILL, heights, np.sqrt(variance)


@pytest.mark.parametrize("name", SCENES)
def test_lakes_and_nothing_else_are_levelled(name):
    scene = SCENES[name]
    is_still, heights, sigma = levelled(search(scene.points()))
    is_lake = scene.is_lake(CENTRES)
    if not is_lake.any():
        assert not is_still.any()
        return
    assert is_still[is_lake & (scene.shore(CENTRES) < -3)].mean() > 0.97
    errors = abs(heights - scene.heights(CENTRES))[is_still]
    assert np.mean(errors < 2 * sigma[is_still]) > 0.9
    assert np.median(errors) < 0.06
    assert np.median(sigma[is_still]) < 0.1


@pytest.mark.parametrize("name", ["river that falls by 0.1 %", "river that falls by 1 %"])
def test_a_river_keeps_its_fall(name):
    scene = SCENES[name]
    (river,) = search(scene.points())
    xy = CENTRES[scene.shore(CENTRES) < -3]
    assert river.surface.at(xy) == pytest.approx(scene.heights(xy), abs=0.1)


def test_a_lake_that_swallows_whole_blocks_is_the_same():
    points = SCENES["lake with islands"].points()
    (whole,) = search(points)
    (in_pieces,) = search(points, block_cells=16)
    assert in_pieces.surface == whole.surface
    assert in_pieces.outline.equals(whole.outline)


@pytest.mark.parametrize(("depth", "lakes"), [(0, 1), (3, 0)])
def test_another_source_may_show_a_bed(depth, lakes):
    scene = SCENES["lake with islands"]
    xy = CENTRES.ravel()
    other = as_points(xy, scene.heights(xy) - depth * scene.is_lake(xy), 0.2**-2, Role.GROUND)
    assert len(search(scene.points(), others=other)) == lakes


def test_water_above_a_surveyed_bed_is_no_ground():
    xy = CENTRES[:40, :40].ravel()
    bed = as_points(xy, np.minimum(0.1 * (xy.real - xy.real.mean()), 3), role=Role.GROUND)
    surface = as_points(xy[bed["z"] < -0.5] + 0.7, 0.0, role=Role.WATER)
    screened = screen_and_thin(concatenate_points([bed, surface]), 1.0, 2.0, 2.0, np.inf, False)
    assert np.array_equal(screened[screened["role"] == Role.GROUND], bed)


def test_a_cell_with_one_stray_point_is_filled_like_the_void_around_it():
    occupied = np.ones(GRID.shape, bool)
    occupied[20:120, 20:120] = False
    occupied[60:70, 60:70] = True
    assert Voids.enclosed_by(GRID, occupied, 0).cells[20:120, 20:120].all()
