from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.support.lines.earthworks import (
    branching,
    height_above_ground,
    loose_ends,
    rounded,
    smooth_hills,
)
from benchmarks.support.lines.errors import line_errors
from benchmarks.support.lines.steps import breaklines_of
from models.lines.breaklines.junctions.joining import joined
from models.lines.breaklines.lines import BreakLine
from models.simulate.dike import dike, winding

SIZE = 120


@pytest.mark.parametrize(
    ("scene", "sigma", "smooth_noise"),
    [
        (dike(30, SIZE), 2, False),
        (dike(31, SIZE), 3, True),
        (winding(32, (0, 10), (0, 3)), 2.5, False),
    ],
    ids=["dike", "smoothed raster", "bank"],
)
def test_rounded_edges_lie_on_the_ground_where_their_faces_would_meet(scene, sigma, smooth_noise):
    lines = breaklines_of(*rounded(scene, 0, sigma, smooth_noise))
    errors = line_errors(lines, scene.lines())
    assert len(lines) == len(scene.lines())
    assert min(errors.completeness, errors.correctness) > 0.9
    assert [line.rounding for line in lines] == pytest.approx([sigma] * len(lines), rel=0.15)
    assert height_above_ground(lines, scene, sigma) < 0.08


def test_a_dense_cloud_gives_the_same_rounded_edges_in_any_tiles():
    scene = dike(33, 80)
    offsets = np.arange(-30, 30, 0.1)
    rises = ndimage.gaussian_filter1d(np.interp(offsets, scene.offsets, scene.rises), 20)
    points = replace(scene, offsets=tuple(offsets), rises=tuple(rises)).points(0, density=6)
    whole, tiled = (breaklines_of(*points, tile_size=size) for size in (512, 90))
    assert line_errors(whole, scene.lines()).completeness > 0.9
    for one, other in zip(whole, tiled, strict=True):
        assert one.vertices == pytest.approx(other.vertices, abs=1e-3, rel=0)


def test_a_hint_chooses_one_rounded_edge():
    scene = dike(30, SIZE)
    toe = scene.lines()[0]
    (line,) = breaklines_of(*rounded(scene, 0, 2), hints=[toe[::20, :2] @ [1, 1j] + 0.7])
    assert line.rounding > 1.5 and line_errors([line], [toe]).plan_mean < 0.3


@pytest.mark.parametrize("seed", range(4), ids=["hummocks", "waves", "knolls", "domes"])
def test_smooth_hills_have_no_edges(seed):
    assert breaklines_of(*smooth_hills(seed, SIZE)) == []


@pytest.mark.parametrize(
    "section", [dike(0, 90), winding(0, (-2.5, 0, 2.5), (0, -1.2, 0), 90)], ids=["dike", "ditch"]
)
def test_lines_join_where_an_earthwork_branches(section):
    lines = breaklines_of(*branching(2, section))
    assert len(lines) >= 5 and loose_ends(lines, 90) == 0


def crest(start, stop):
    positions = np.linspace(start, stop, 20)
    return BreakLine(positions, np.zeros(20), "crest", 0.1, 0.02, 0.5, np.nan, 0)


@pytest.mark.parametrize(
    ("ground", "count"),
    [
        (lambda at: -0.5 * np.maximum(at.imag, 0), 1),
        (lambda at: 0 * at.real, 2),
        (lambda at: -0.5 * np.maximum(at.imag, 0) - 1.5 * (np.abs(at.real) < 3), 2),
    ],
    ids=["the edge goes on", "level ground", "a gate"],
)
def test_a_gap_is_bridged_only_along_an_edge(ground, count):
    steps = np.arange(-30, 30) + 0.5
    positions = (steps + 1j * steps[:, None]).ravel()
    pieces = [crest(-24 + 0j, -5), crest(24 + 0j, 5)]
    lines = joined(pieces, 1, lambda _: (positions, ground(positions)))
    assert Counter(line.kind for line in lines) == {"crest": count}
