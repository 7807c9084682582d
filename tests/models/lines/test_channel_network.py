from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from benchmarks.support.lines.creeks import creek, flat
from benchmarks.support.lines.steps import channels_of, observations_of
from models.geometry.grid import Grid, as_pairs
from models.lines.channels.cleanup import clip_to_tile, stitch
from models.lines.channels.energy import Weights, evaluate_edge, overlap_energy, shared_area
from models.lines.channels.forest import current_edges, empty_forest
from models.lines.channels.graph import Graph
from models.lines.channels.pyramid import HEIGHT, read_at
from models.lines.channels.sampler import anneal, poisson_ratio, temperatures
from models.lines.channels.sites import find_sites
from models.lines.channels.streams import as_streams, strahler
from models.lines.scoring import score_lines

GRID = Grid(1.0, 1000, -5000, 150, 150)


def scored(scene, **options):
    streams = channels_of(scene.heights, scene.grid, **options)
    return streams, score_lines(streams.lines, scene.lines, 1).quality


@pytest.mark.parametrize("seed", range(200, 205))
def test_a_creek_is_one_tree_of_the_right_width_that_ends_at_its_mouth(seed):
    scene = creek(seed, 180)
    streams, quality = scored(scene)
    assert (quality > 0.92, streams.trees) == (True, 1)
    assert scene.width_ratio(streams.lines, streams.width) == pytest.approx(1, abs=0.25)
    assert scene.outlet_error(streams.lines[0]) < 5


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cooling": "logarithmic"},
        {"probability_map": "curvature"},
        {"probability_map": "height"},
    ],
)
def test_the_sampler_finds_the_creek_from_an_empty_graph(options):
    assert scored(creek(1, 120), start="empty", **options)[1] > 0.85


def test_a_channel_of_forty_pixels_is_found_on_a_coarser_level():
    streams, quality = scored(creek(1, 100, pixel=0.25))
    assert (quality > 0.92, streams.trees) == (True, 1)


def test_tiles_give_the_same_tree():
    scene = creek(2, 200)
    whole, best = scored(scene)
    tiled, quality = scored(scene, tile_size=128)
    assert (tiled.trees, len(tiled.lines), quality) == (
        whole.trees,
        len(whole.lines),
        pytest.approx(best, abs=0.02),
    )


def test_a_seed_fixes_the_result():
    scene = creek(1, 100)
    first, again, other = (list(scored(scene, seed=seed)[0].lines) for seed in (5, 5, 6))
    assert first == again != other


def test_a_void_is_bridged_and_its_border_is_no_line():
    scene = creek(1, 180)
    scene.heights[
        np.abs(scene.grid.centres() - scene.points[len(scene.lines[0].coords) // 12]) < 6
    ] = np.nan
    scene.heights[:6] = np.nan
    scene.heights[np.random.default_rng(0).random(scene.grid.shape) < 0.02] = np.nan
    streams, quality = scored(scene)
    assert (quality > 0.92, streams.trees) == (True, 1)


@pytest.mark.parametrize(
    "ground", ["waves", "lumps", "crossed waves", "level", "slope", "voids", "scarp", "lake"]
)
def test_featureless_ground_has_no_channels(ground):
    rows, columns = np.indices(GRID.shape)
    heights = {
        "waves": flat(0, GRID),
        "lumps": flat(1, GRID),
        "crossed waves": flat(2, GRID),
        "level": 0.0 * rows,
        "slope": flat(1, GRID) + 0.1 * rows,
        "voids": np.where(
            (rows + columns < 70) | (abs(columns - 90) < 8), np.nan, flat(1, GRID) + 0.03 * columns
        ),
        "scarp": flat(1, GRID) + 2 * (rows > 75),
        "lake": np.where(rows > 50, 0.7, flat(0, GRID)),
    }
    assert channels_of(heights[ground], GRID).trees == 0


def test_streams_in_hills_are_routed_down_their_valleys():
    grid = Grid(30.0, 0, 0, 120, 120)
    rows, columns = np.indices(grid.shape) + 0.5
    axes = 15 + 30 * np.arange(4)[:, None] + 3 * np.sin(rows[:, 0] / 12)
    heights = 3 * np.abs(columns - axes[..., None]).min(0) + 2.5 * rows
    streams = channels_of(ndimage.gaussian_filter(heights, 1, mode="nearest"), grid)
    truth = np.array(
        [shapely.LineString(as_pairs(grid.to_ground(axis + 1j * rows[:, 0]))) for axis in axes]
    )
    assert (streams.trees, streams.routed.all(), (streams.fall > 0).all()) == (4, True, True)
    assert score_lines(streams.lines, truth, 15).quality > 0.9


def rectangle(edge):
    return shapely.LineString(as_pairs(np.array([edge.start, edge.end]))).buffer(
        edge.span / 2, cap_style="flat"
    )


@given(
    st.lists(st.integers(-40, 40), min_size=8, max_size=8), st.integers(2, 12), st.integers(2, 12)
)
def test_the_shared_area_is_that_of_the_polygons(corners, first_span, second_span):
    a, b, c, d = (complex(x, y) / 4 for x, y in zip(corners[::2], corners[1::2], strict=True))
    one, other = (
        SimpleNamespace(start=start, end=end + 0.1, span=span, length=abs(end + 0.1 - start))
        for start, end, span in ((a, b, first_span), (c, d, second_span))
    )
    expected = shapely.intersection(rectangle(one), rectangle(other), grid_size=1e-9).area
    assert shared_area(one, other) == pytest.approx(expected, abs=1e-5)


def test_after_a_hot_run_the_state_is_a_forest_whose_energy_is_the_sum_of_its_changes():
    scene = creek(1, 220)
    weights = Weights()
    observations = observations_of(scene.heights, scene.grid)
    forest = empty_forest(scene.grid.shape, 1000)
    anneal(forest, observations, weights, find_sites(observations), 60_000, np.full(10, 6.0), 1)
    edges = current_edges(forest).view(np.recarray)
    graph = Graph.of(forest.nodes["at"], 0, np.c_[edges.first, edges.second])
    used = graph.with_edges(graph.edges)
    assert (len(edges) > 40, graph.degrees.max() > 2, len(used.nodes)) == (
        True,
        True,
        forest.totals["nodes"][0],
    )
    assert len(used.nodes) - len(edges) == used.trees().max() + 1
    lines = shapely.linestrings(as_pairs(np.c_[edges.start, edges.end]))
    assert not shapely.crosses(lines[:, None], lines).any()
    for edge in edges:
        evaluate_edge(observations, weights, edge)
    energy = edges.energy.sum() + sum(
        overlap_energy(weights, *pair) for pair in combinations(edges, 2)
    )
    heights = read_at(observations.pyramid, graph.nodes["at"], HEIGHT)
    for node in np.unique(graph.edges):
        at_node = (graph.edges == node).any(1)
        rises = (heights[graph.edges[at_node].sum(1) - node] - heights[node]) / edges.tolerance[
            at_node
        ]
        if len(rises) == 1:
            energy += weights.end
        elif (rises < -1).sum() > 1 or (rises > 1).all():
            energy += weights.sink
    assert forest.totals["energy"][0] == pytest.approx(energy, abs=0.01)


@given(st.integers(0, 500), st.integers(1, 2))
def test_a_death_undoes_the_ratio_of_its_birth(nodes, more):
    assert poisson_ratio(nodes, more, 50.0) * poisson_ratio(
        nodes + more, -more, 50.0
    ) == pytest.approx(1)


def test_logarithmic_cooling_ends_warmer_and_both_finish_greedily():
    geometric, logarithmic = (
        temperatures(kind, 10, 10**6) for kind in ("geometric", "logarithmic")
    )
    assert (geometric[0], logarithmic[0], geometric[-1], logarithmic[-1]) == pytest.approx(
        (10, 10, 0, 0)
    )
    assert (geometric[geometric > 0].min(), logarithmic[logarithmic > 0].min()) == pytest.approx(
        (0.01, 0.5), rel=0.01
    )


@pytest.mark.parametrize("offset", [0, 5.8, -6.2])
def test_a_line_that_weaves_along_a_seam_is_stitched_into_one(offset):
    tiles = [Grid(1, 0, 0, 100, 200), Grid(1, 100, 0, 100, 200)]
    along = np.arange(10, 190, 1.5)
    parts = []
    for phase, tile in enumerate(tiles):
        positions = 100 + offset + 0.5 * np.sin(along / 5 + 2 * phase) + 1j * (along + 0.7 * phase)
        graph = Graph.of(positions, 4, np.c_[np.arange(len(along) - 1), np.arange(1, len(along))])
        graph.nodes["gain"] = graph.nodes["width"] = 1
        parts.append(clip_to_tile(graph, tile))
    (line,) = as_streams(stitch(parts, tiles), 1).lines
    assert line.length == pytest.approx(180, abs=8)


def test_the_order_rises_only_where_equals_meet():
    assert list(strahler([-1, 0, 0, 1, 1, 3, 3])) == [2, 2, 1, 2, 1, 1, 1]


def test_creeks_that_leave_a_marsh_are_not_joined_across_the_mud():
    rows, columns = np.indices(GRID.shape)
    creeks = np.clip(1 - ((np.abs(columns - 75) - 9) / 3) ** 2, 0, 1) * (rows > 20)
    heights = np.where(rows < 100, 2 - creeks, 0.9) + np.random.default_rng(0).normal(
        0, 0.02, GRID.shape
    )
    streams = channels_of(heights, GRID)
    assert (streams.trees, shapely.length(streams.lines).sum()) == (2, pytest.approx(160, abs=16))
