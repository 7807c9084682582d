"""What must not pass for ground, and its look-alikes that must: on planted scenes, as arrays."""

import numpy as np
import pytest
from scipy import ndimage

from models.geometry.grid import Grid, bounds_of
from models.terrain.ground.cells import LowestPoints, cell_size
from models.terrain.ground.classifier import GroundClassifier
from models.terrain.ground.doubt import doubt_variance
from models.terrain.ground.segments import filter_by_segments
from models.terrain.ground.window import FilterWindow, thin_for_filter
from models.terrain.points import Role, as_points, spacing_of

NOISE_M = 0.03


def scatter(side, density, seed=0):
    """Returns a generator, and random x and y in a square."""
    random = np.random.default_rng(seed)
    x, y = random.uniform(0, side, (2, int(density * side**2)))
    return random, x, y


def hillside(x, y, slope=0.08):
    return 400 + slope * x + np.sin(x / 17) * np.cos(y / 23)


def classified(x, y, z):
    """The `POINT` records of a cloud without return numbers, with their roles and doubts."""
    points = as_points(x + 1j * y, z + np.random.default_rng(9).normal(0, NOISE_M, len(z)))
    spacing = spacing_of(points["xy"])
    core = Grid.covering(bounds_of(points["xy"]), cell_size(spacing))
    window = FilterWindow.of(thin_for_filter(points, spacing), core, spacing)
    GroundClassifier.of(window, filter_by_segments).classify(points)
    return points


def is_ground(points):
    return points["role"] == Role.GROUND


def crowns(random, x, y, side):
    """The heights of a closed canopy of domes, about 20 m tall and 7 m apart."""
    heights = np.full(len(x), 12.0)
    for east, north, top in random.uniform((0, 0, 17), (side, side, 23), (side**2 // 45, 3)):
        heights = np.maximum(heights, top - 0.25 * ((x - east) ** 2 + (y - north) ** 2))
    return heights


def bumps(random, x, y, blur_m):
    """A smooth random field with a standard deviation of 1."""
    field = ndimage.gaussian_filter(random.normal(size=(256, 256)), blur_m)
    return ndimage.map_coordinates(field / field.std(), [x, y], order=1)


@pytest.mark.parametrize("density", [1, 10])
@pytest.mark.parametrize("wooded", [False, True], ids=["open", "wooded"])
@pytest.mark.parametrize(
    ("radius", "depth", "spread", "share"),
    [(3, 25, 2, 0.4), (6, 8, 0.05, 0.4), (4, 15, 3, 1), (9, 12, 4, 0.15), (3, 3, 0.3, 0.3)],
    ids=["cloud", "mirrored", "replacing", "wide", "shallow"],
)
def test_clusters_of_false_echoes_are_noise(density, wooded, radius, depth, spread, share):
    random, x, y = scatter(80, density)
    z = hillside(x, y)
    is_false = (np.hypot(x - 41, y - 37) < radius) & (random.random(len(x)) < share)
    is_tree = wooded & ~is_false & (random.random(len(x)) < 0.5)
    z[is_tree] += random.uniform(1, 20, is_tree.sum())
    z[is_false] -= random.normal(depth, spread, is_false.sum()).clip(2)
    points = classified(x, y, z)
    assert not is_ground(points)[is_false].any()
    assert (points["role"][is_false] == Role.NOISE).mean() > 0.9
    assert is_ground(points)[~is_false & ~is_tree].mean() > 0.98


@pytest.mark.parametrize("density", [1, 10])
@pytest.mark.parametrize(
    "hollow", ["pit", "sinkhole", "crater", "trench", "courtyard", "underpass"]
)
def test_real_hollows_stay(density, hollow):
    _, x, y = scatter(80, density)
    east = abs(x - 41)
    north = abs(y - 37)
    is_yard = np.maximum(east, north) < 4
    depth = {
        "pit": 3.0 * (np.maximum(east, north) < 2.5),
        "sinkhole": (7 - np.hypot(east, north)).clip(0),
        "crater": 15 * np.exp(-(east**2 + north**2) / 40),
        "trench": 2.0 * ((east < 1.2) & (north < 15)),
        "courtyard": np.where(is_yard, 2, -12.0 * (np.maximum(east, north) < 18)),
        "underpass": (east < 4) * (north > 5) * (5 - north / 6).clip(0),
    }[hollow]
    points = classified(x, y, hillside(x, y) - depth)
    assert is_ground(points)[depth > 1.5].mean() > 0.9


def test_the_few_echoes_from_under_a_closed_canopy_are_no_noise():
    random, x, y = scatter(100, 4)
    reaches_ground = random.random(len(x)) < 0.01
    canopy = 15 + 0.6 * bumps(random, x, y, 2) + random.normal(0, 1, len(x))
    points = classified(x, y, hillside(x, y) + np.where(reaches_ground, 0, canopy))
    assert is_ground(points)[reaches_ground].mean() > 0.85


@pytest.mark.parametrize(("density", "slope"), [(2, 0.05), (12, 0.05), (12, 0.5)])
def test_the_ground_lies_at_the_foot_of_undergrowth_and_is_doubted_there(density, slope):
    random, x, y = scatter(70, density)
    is_plant = (x > 30) & (random.random(len(x)) < 0.7)
    above = is_plant * random.exponential(0.6, len(x))
    points = classified(x, y, hillside(x, y, slope) + above)
    overgrown = is_ground(points) & (x > 40)
    bias = above[overgrown].mean()
    assert bias < 0.09 + 0.1 * slope  # the band widens on a slope
    assert bias / 2 < np.median(points["doubt"][overgrown]) < 0.3
    assert is_ground(points)[~is_plant].mean() > 0.95
    assert points["doubt"][x < 10].max() < 0.01


@pytest.mark.parametrize(("density", "noise"), [(0.3, 0.6), (0.5, 0.25), (10, 0.1)])
def test_noise_on_bare_ground_is_not_taken_for_vegetation(density, noise):
    random, x, y = scatter(70 if density > 1 else 160, density)
    errors = random.normal(0, noise, len(x))
    points = classified(x, y, hillside(x, y) + errors)
    assert abs(errors[is_ground(points)].mean()) < noise / 10
    assert np.quantile(points["doubt"], 0.95) < noise / 2


@pytest.mark.parametrize("canopy", ["crowns", "billows", "waves"])
@pytest.mark.parametrize(("density", "margin_m"), [(1, 0.1), (4, 8)])
def test_a_matched_canopy_that_runs_over_the_edge_is_no_ground(canopy, density, margin_m):
    random, x, y = scatter(160, density)
    heights = {
        "crowns": lambda: crowns(random, x, y, 160),
        "billows": lambda: 15 + 1.2 * bumps(random, x, y, 3),
        "waves": lambda: 18 + 2 * np.sin(x / 3) * np.cos(y / 4),
    }[canopy]()
    into_wood = x - 80 + 10 * np.sin(y / 30)
    above = heights * (into_wood / margin_m).clip(0, 1)
    points = classified(x, y, hillside(x, y) + above)
    assert not is_ground(points)[above > 5].any()
    assert is_ground(points)[into_wood < -2].mean() > 0.99


@pytest.mark.parametrize("land", ["cliff", "rough hill"])
def test_high_land_at_the_edge_stays_ground(land):
    random, x, y = scatter(160, 1)
    rise = {
        "cliff": (x > 80) * (18 + 0.5 * bumps(random, x, y, 8)),
        "rough hill": 0.4 * (x - 80).clip(0) + (x > 80) * 0.5 * bumps(random, x, y, 3),
    }[land]
    points = classified(x, y, hillside(x, y) + rise)
    assert is_ground(points)[x > 85].mean() > 0.95
    assert np.median(points["doubt"][x > 85]) < 0.1


def test_rugged_bare_land_is_neither_noise_nor_a_canopy():
    random, x, y = scatter(160, 2)
    z = sum(0.6 * blur_m * bumps(random, x, y, blur_m) for blur_m in (2, 5, 12))
    points = classified(x, y, z)
    assert (points["role"] == Role.NOISE).mean() < 0.002
    assert is_ground(points).mean() > 0.9
    assert np.quantile(points["doubt"], 0.9) < 0.3


def test_paving_between_hedges_is_not_doubted():
    random, x, y = scatter(50, 12)
    above = (x % 8 < 1.5) * random.uniform(0.5, 1.8, len(x))
    points = classified(x, y, 0.02 * x + above)
    assert is_ground(points)[above == 0].mean() > 0.99
    assert np.median(points["doubt"]) < NOISE_M


def test_where_only_crowns_were_seen_the_doubt_is_metres():
    random, x, y = scatter(120, 2)
    above = crowns(random, x, y, 120)
    points = classified(x, y, hillside(x, y) + above)
    ground = is_ground(points)
    sigma = np.sqrt(doubt_variance(points[ground], Grid.covering((0, 0, 120, 120), 1)))
    assert np.mean(above[ground] < 2 * points["doubt"][ground]) > 0.8
    assert 5 < np.median(sigma) < 25


def test_the_planes_ignore_a_blunder_and_leave_the_point_itself_out():
    _, x, y = scatter(30, 3)
    z = 800 + 0.3 * x - 0.2 * y
    lowest = LowestPoints.of(x + 1j * y, z, 1.0)
    blunder = lowest.indices[np.argmin(abs(lowest.xy - (15 + 15j)))]
    z[blunder] -= 5
    lowest = LowestPoints.of(x + 1j * y, z, 1.0)
    assert np.allclose(lowest.above, -5.0 * (lowest.indices == blunder), atol=0.02)
    assert np.allclose(lowest.slope, 0.3 - 0.2j, atol=0.02)
