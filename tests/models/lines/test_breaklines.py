from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.support.lines.errors import line_errors
from benchmarks.support.lines.steps import breaklines_of
from models.errors import InputError
from models.simulate.dike import dike, wall, winding

SIZE = 100
PLAIN = winding(0, (0, 1), (0, 0), SIZE)
FOUR = {"crest": 2, "toe": 2}


def kinds(lines):
    return Counter(line.kind for line in lines)


def roughly(lines, seed=0):
    """As a user would draw them: a vertex every 16 m, each about a metre off."""
    random = np.random.default_rng(seed)
    corners = [line[np.r_[0 : len(line) - 20 : 40, -1], :2] for line in lines]
    return [(rows + random.normal(0, 1, rows.shape)) @ [1, 1j] for rows in corners]


@pytest.mark.parametrize("method", ["snake", "trace"])
@pytest.mark.parametrize("seed", [20, 21, 22])
def test_a_dike_is_found_without_hints(seed, method):
    scene = dike(seed, SIZE)
    lines = breaklines_of(*scene.points(seed), method=method)
    errors = line_errors(lines, scene.lines())
    assert kinds(lines) == FOUR
    assert (
        min(errors.completeness, errors.correctness) > 0.95
        and errors.plan_mean < 0.1
        and errors.height_rms < 0.03
    )
    for line in lines:
        assert (np.abs(scene.offset(line.positions)).mean() < 6) == (line.kind == "crest")
        assert line.bend == pytest.approx(0.5, abs=0.03) and line.closure < 0.01
        assert (
            0.5 < line.sigma_plan / errors.plan_rms < 1.5
            and 0.5 < line.sigma_height / errors.height_rms < 1.5
        )


@pytest.mark.parametrize(
    ("scene", "survey"),
    [
        (dike(1, SIZE), {"noise": 0.18}),
        (dike(2, SIZE), {"density": 0.4}),
        (dike(3, 50), {"density": 12, "noise": 0.03}),
        (dike(4, SIZE, height=2, run=5), {}),
        (dike(5, SIZE, height=2, run=1, crown=4), {}),
        (dike(6, SIZE, height=2, crown=2), {}),
        (replace(dike(7, SIZE), wavelength=70, amplitude=8, undulation=1, tilt=0.1, base=2500), {}),
        (winding(8, (-2.5, 0, 2.5), (0, -1.2, 0), SIZE), {}),
    ],
    ids=["noisy", "sparse", "dense", "gentle", "steep", "narrow crown", "hillside", "ditch"],
)
def test_other_earthworks_need_no_other_settings(scene, survey):
    errors = line_errors(breaklines_of(*scene.points(0, **survey)), scene.lines())
    assert (
        min(errors.completeness, errors.correctness) > 0.9
        and errors.plan_mean < 0.2
        and errors.height_rms < 0.08
    )


@pytest.mark.parametrize("amplitude", [0, 12])
def test_a_raster_without_noise_even_along_its_rows(amplitude):
    scene = replace(dike(0, SIZE), heading=0, amplitude=amplitude)
    lines = breaklines_of(*scene.pixels(0, noise=0))
    assert kinds(lines) == FOUR and line_errors(lines, scene.lines()).plan_mean < 0.05


def test_rounded_shoulders_are_one_edge_each():
    scene = dike(0, SIZE)
    positions, heights = scene.pixels(0, noise=0.05)
    lines = breaklines_of(
        positions, ndimage.gaussian_filter(heights.reshape(SIZE, SIZE), 1, mode="nearest").ravel()
    )
    assert kinds(lines) == FOUR and line_errors(lines, scene.lines()).plan_mean < 0.15


def test_a_wall_that_pixels_have_smeared_is_still_a_wall():
    scene = wall(0, SIZE)
    means = scene.pixels(0, 0.25)[1].reshape(SIZE, 4, SIZE, 4).mean(axis=(1, 3))
    lines = breaklines_of(scene.pixels(0)[0], means.ravel())
    assert (
        kinds(lines) == {"wall_top": 1, "wall_foot": 1}
        and line_errors(lines, scene.lines()).plan_mean < 0.1
    )


def test_bushes_and_pits_are_passed_over():
    scene = dike(0, SIZE)
    random = np.random.default_rng(5)
    positions, heights = scene.points(0)
    heights += (random.random(len(heights)) < 0.02) * random.uniform(-2, 4, len(heights))
    errors = line_errors(breaklines_of(positions, heights), scene.lines())
    assert min(errors.completeness, errors.correctness) > 0.95 and errors.height_rms < 0.04


@pytest.mark.parametrize(("seed", "drawn"), [(2, 0), (1, 0), (1, 1), (1, 2)])
def test_a_wall_has_one_top_and_one_foot_however_many_hints(seed, drawn):
    scene = wall(seed, SIZE)
    lines = breaklines_of(*scene.points(seed), hints=roughly(scene.lines())[:drawn] or None)
    errors = line_errors(lines, scene.lines())
    assert kinds(lines) == {"wall_top": 1, "wall_foot": 1}
    assert errors.completeness > 0.95 and errors.plan_mean < 0.15 and errors.height_rms < 0.03
    height = {line.kind: line.heights.mean() for line in lines}
    assert height["wall_top"] - height["wall_foot"] == pytest.approx(2, abs=0.1)
    assert lines[0].step == pytest.approx(2, abs=0.1)


def test_only_the_edges_that_were_drawn_are_refined():
    scene = dike(0, SIZE)
    useless = [
        np.array([5 + 5j, 5 + 5j]),
        np.array([5 + 5j, 30 + 10j]),
        np.array([-500 + 5j, -300 + 20j]),
    ]
    lines = breaklines_of(*scene.points(0), hints=roughly(scene.lines()[:2]) + useless)
    errors = line_errors(lines, scene.lines()[:2])
    assert (
        kinds(lines) == {"crest": 1, "toe": 1}
        and errors.completeness > 0.95
        and errors.plan_mean < 0.1
    )


def test_a_ring_dike_gives_closed_lines():
    positions, heights = PLAIN.points(0)
    radius = np.abs(positions - (50 + 50j))
    lines = breaklines_of(positions, heights + np.clip(4.5 - np.abs(radius - 30) / 2, 0, 3))
    assert all(line.positions[0] == line.positions[-1] for line in lines)
    assert sorted(line.length / (2 * np.pi) for line in lines) == pytest.approx(
        [21, 27, 33, 39], abs=0.1
    )


def test_lines_end_at_a_void():
    scene = dike(0, SIZE)
    positions, heights = scene.points(0)
    kept = np.abs(positions.real - 50) > 12
    lines = breaklines_of(positions[kept], heights[kept])
    assert (
        kinds(lines) == {"crest": 4, "toe": 4}
        and line_errors(lines, scene.lines()).correctness == 1
    )
    assert min(np.abs(line.positions.real - 50).min() for line in lines) > 10


def test_tiles_change_nothing():
    positions, heights = dike(0, SIZE).points(0)
    positions += 650_000 + 5_400_000j
    whole, tiled = (breaklines_of(positions, heights, tile_size=size) for size in (1024, 45))
    assert kinds(whole) == FOUR
    for one, other in zip(whole, tiled, strict=True):
        assert one.vertices == pytest.approx(other.vertices, abs=1e-4, rel=0)


def grain(sigma):
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(SIZE, SIZE)), sigma)
    return (field / field.std()).ravel()


@pytest.mark.parametrize(
    "relief",
    [
        lambda at: 0 * at.real,
        lambda at: 0.3 * grain(0),
        lambda at: 0.2 * grain(1.5),
        lambda at: grain(4),
        lambda at: 3 * np.sin(at.real / 8) * np.cos(at.imag / 11),
        lambda at: 0.2 * np.sin(at.real / 1.5 + at.imag / 9),
        lambda at: np.sin(at.real / 3 + at.imag / 9),
        lambda at: np.where(
            (np.abs(at - (50 + 50j)) < 20) | (at.real + at.imag < 40), np.nan, 0.3 * at.real
        ),
    ],
    ids=["plain", "noise", "clods", "hummocks", "hills", "ripples", "dunes", "voids on a slope"],
)
def test_featureless_ground_has_no_lines(relief):
    positions, heights = PLAIN.pixels(0, noise=0.04)
    assert breaklines_of(positions, heights + relief(positions)) == []


@pytest.mark.parametrize("positions", [np.ones(50), np.arange(3), np.arange(300) * (1 + 1j)])
def test_points_that_span_no_area_have_no_lines(positions):
    assert breaklines_of(positions + 0j, np.abs(positions.real - 100.0)) == []


def test_ground_without_points_is_refused():
    with pytest.raises(InputError, match="no ground"):
        breaklines_of(np.zeros(0, complex), np.zeros(0))
