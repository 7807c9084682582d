import numpy as np
import pytest
import shapely

from benchmarks.support.lines.creeks import creek, faint_image, flat
from benchmarks.support.lines.steps import channels_of, observations_of
from benchmarks.support.lines.valleys import valley
from models.geometry.grid import Grid
from models.lines.channels.graph import Graph
from models.lines.channels.pyramid import build_pyramid
from models.lines.channels.routing.cells import lowest_pixels
from models.lines.channels.routing.culverts import with_culverts
from models.lines.channels.routing.drainage import Drainage
from models.lines.channels.routing.hills import is_drained
from models.lines.channels.routing.links import with_facing_ends_joined
from models.lines.channels.scores import bed_scores
from models.lines.scoring import score_lines


def on_the_bed(scene, streams):
    return score_lines(streams.lines, np.array([scene.bed]), 2)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ({}, {}),
        ({"depth": 0}, {"tile_size": 64}),
        ({}, {"routing": "never"}),
        ({"size": 120, "pixel": 0.5}, {}),
    ],
    ids=["routed", "no banks, in tiles", "sampled", "fine pixels"],
)
def test_a_valley_has_one_line_on_its_bed(shape, options):
    scene = valley(20, **{"size": 300, "pixel": 2} | shape)
    streams = channels_of(scene.heights, scene.grid, **options)
    assert on_the_bed(scene, streams).completeness > 0.95
    assert shapely.length(streams.lines).sum() < 1.1 * scene.bed.length
    assert streams.score.max() > 0.8
    assert shapely.Point(streams.lines[0].coords[-1]).distance(scene.bed.interpolate(0)) < 6


@pytest.mark.parametrize("obstacle", ["road", "lake", "void", "wetland"])
def test_a_stream_is_one_tree_through(obstacle):
    scene = valley(21, pixel=2, obstacle=obstacle)
    streams = channels_of(scene.heights, scene.grid, tile_size=100, effort=0.2)
    assert streams.trees == 1
    assert score_lines(streams.lines, np.array([scene.bed]), 8).completeness > 0.95


def test_a_road_does_not_cut_a_creek_on_a_flat():
    scene = creek(3, 200)
    rows = np.arange(200)[:, None]
    road = 2 - np.maximum(np.abs(rows - 165) - 4, 0) / 2
    assert channels_of(np.maximum(scene.heights, road), scene.grid).trees == 1


def test_a_lowland_stream_is_linked_across_a_lake():
    scene = valley(0, pixel=2, sides=0.08, fall=0.003)
    rows, columns = np.indices(scene.grid.shape)
    from_shore = np.maximum(np.hypot(rows - 100, columns - 100) - 35, 0)
    heights = np.minimum(scene.heights, scene.heights[135].min() + 0.1 + 0.2 * from_shore)
    streams = channels_of(heights, scene.grid)
    assert streams.trees == 1 and shapely.length(streams.lines).sum() > scene.bed.length * 0.95


@pytest.mark.parametrize(("crown", "is_cut"), [(10, True), (130, False)])
def test_an_embankment_is_breached_and_a_hill_is_not(crown, is_cut):
    rows, columns = np.indices((300, 41))
    heights = 0.3 * np.abs(columns - 20) - 0.001 * rows
    heights = np.where((rows >= 100) & (rows < 100 + crown), np.maximum(heights, 3), heights)
    heights[:80] = 6  # the water cannot leave upstream
    is_lowered = with_culverts(heights, np.ones(heights.shape, bool), 1) < heights - 1
    assert is_lowered.sum() == (crown if is_cut else 0)


def test_a_stream_keeps_to_the_middle_of_level_water():
    rows, columns = np.indices((200, 101))
    heights = np.maximum(0.2 * np.abs(columns - 50) - 0.05 * rows, -2.0 - 100 * (rows > 190))
    grid = Grid(2.0, 0, 0, 101, 200)
    cells = lowest_pixels(heights, 1)
    streams = Drainage.of(cells, grid, 1, rows < 40, 2000).streams()
    at = streams.nodes["at"]
    on_lake = at[(at.imag > 60) & (at.imag < 140)]
    assert len(on_lake) >= 80 and np.abs(on_lake.real - 50.5).max() <= 1


def test_a_cell_is_its_lowest_pixel():
    heights = np.full((3, 9), 5.0)
    heights[0, 2] = 1
    heights[:, 6:] = np.nan
    cells = lowest_pixels(heights, 3)[0]
    assert list(cells["offset"][:2]) == [2.5 + 0.5j, 1.5 + 1.5j]
    assert np.array_equal(cells["height"], [1, 5, np.nan], equal_nan=True)


def test_only_ground_with_valleys_is_routed():
    grid = Grid(1.0, 0, 0, 300, 300)
    plane = flat(1, grid) + 0.1 * np.arange(300)
    dunes = flat(1, grid, ripples=3)
    grounds = valley(0, 300).heights, valley(0, 300, obstacle="road").heights, plane, dunes
    assert [is_drained(build_pyramid(each), 1) for each in grounds] == [True, True, False, False]


@pytest.mark.parametrize(
    ("start", "road", "trees"),
    [(70, 2, 1), (70 + 25j, 2, 2), (70, 0, 2)],
    ids=["facing", "aside", "heads without a road"],
)
def test_only_ends_that_face_each_other_across_a_road_are_a_culvert(start, road, trees):
    along = np.arange(0, 51, 2.0) + 5j
    edges = np.c_[np.arange(25), np.arange(1, 26)]
    graph = Graph.concatenated([Graph.of(along + first, 4, edges) for first in (0, start)])
    graph.nodes["depth"] = 1
    heights = np.ones((40, 130))
    heights[:, 54:66] += road
    no_hills = np.zeros(heights.shape, bool)
    drainage = Drainage.of(lowest_pixels(heights, 1), Grid(1.0, 0, 0, 130, 40), 1, no_hills, None)
    assert with_facing_ends_joined(graph, drainage).trees().max() + 1 == trees


def test_a_line_scores_on_the_bed_and_not_on_a_bank():
    scene = valley(20, 300, pixel=2)
    middle = scene.grid.to_pixel(np.array(complex(*scene.bed.coords[150])))
    nodes = Graph.of(middle + np.array([0, 2, 20]), 4, np.zeros(0)).nodes
    observations = observations_of(scene.heights, scene.grid)
    bed, bank, side = bed_scores(observations, nodes, np.ones(3, complex))
    assert bed > 0.9 and bank < 0.2 and side < 0.05


def test_the_sampler_finds_more_of_faint_and_broken_lines():
    scene = faint_image(0, 200)
    without, sampled = (
        score_lines(
            channels_of(scene.heights, scene.grid, lines="dark", effort=effort).lines,
            scene.lines,
            2,
        )
        for effort in (0, 1)
    )
    assert sampled.quality > without.quality + 0.1
