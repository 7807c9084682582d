"""The ground filtering step, on a planted landscape and on the ISPRS samples."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.ground import SAMPLES, errors, filtered_ground, read_sample
from models.terrain.ground.opening import grey_opening
from tasks.terrain.ground import FILTERS


def landscape(density, noise=0.04):
    """A cloud of 300 × 260 m, with masks of the parts that must be kept and removed."""
    rng = np.random.default_rng(4)
    count = int(density * 300 * 260)
    x = rng.uniform(0, 300, count)
    y = rng.uniform(0, 260, count)
    dike = np.clip(4.5 - abs(x - 30) / 2, 0, 3)
    river = np.clip(9 - abs(x - 85) / 3, 0, 6)
    terraces = 2.5 * np.clip((x - 240) // 15 + 1, 0, None)
    z = 0.02 * y + dike - river + terraces

    hall = (abs(x - 175) < 45) & (abs(y - 80) < 55)
    bridge = (abs(y - 200) < 6) & (river > 0)
    trees = (abs(x - 170) < 40) & (y > 170) & (rng.random(count) < 0.6)
    pits = ~hall & (rng.random(count) < 0.002)
    z[hall] += 6
    z[bridge] += river[bridge]
    z[trees] += rng.uniform(2, 20, count)[trees]
    z[pits] -= rng.uniform(8, 20, count)[pits]
    z += rng.normal(0, noise, count)

    bare = ~(hall | bridge | trees | pits)
    kept = {"dike": bare & (dike > 2), "terraces": bare & (terraces > 0), "all": bare}
    removed = {
        "hall": hall,
        "span": bridge & (river == 6),
        "trees": trees & ~pits,
        "pits": pits & ~trees,
    }
    return SimpleNamespace(xy=x + 1j * y, z=z, kept=kept, removed=removed)


@pytest.mark.parametrize(("density", "noise"), [(0.3, 0.04), (1, 0.2), (6, 0.04)])
def test_dikes_and_terraces_stay_while_a_hall_a_bridge_and_pits_go(density, noise):
    scene = landscape(density, noise)
    is_ground = filtered_ground(scene.xy, scene.z)
    kept = {name: is_ground[part].mean() for name, part in scene.kept.items()}
    removed = {name: is_ground[part].mean() for name, part in scene.removed.items()}
    assert min(kept.values()) > 0.95, kept
    assert max(removed.values()) < 0.05, removed


@pytest.mark.parametrize("method", ["flakes", "spline"])
def test_borkowskis_filters_clear_houses_and_trees_from_a_slope(method):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 120, (2, 14_400))
    house = (abs(x - 50) < 8) & (abs(y - 60) < 10)
    tree = (x > 80) & (rng.random(len(x)) < 0.4)
    z = 0.1 * x + 2 * np.sin(y / 25)
    z[house] += 7
    z[tree] += rng.uniform(2, 15, len(x))[tree]
    z += rng.normal(0, 0.04, len(x))
    assert errors(filtered_ground(x + 1j * y, z, method), ~house & ~tree)[0] < 1


@pytest.mark.parametrize("method", FILTERS)
@pytest.mark.parametrize(
    "xy", [np.zeros(1), np.zeros(50), np.arange(50.0) * (1 + 1j)], ids=["one", "same", "line"]
)
def test_points_that_span_no_area_are_ground(method, xy):
    assert filtered_ground(xy + 500_000 + 5e6j, np.full(len(xy), 7.0), method).all()


def test_the_fast_opening_equals_scipys():
    heights = np.random.default_rng(0).normal(size=(60, 60))
    i, j = np.mgrid[-7:8, -7:8]
    expected = ndimage.grey_opening(heights, footprint=abs(i) + abs(j) <= 10)
    assert np.array_equal(grey_opening(heights, 7)[14:-14, 14:-14], expected[14:-14, 14:-14])


def test_the_isprs_samples_with_one_set_of_defaults(shared):
    samples = map(read_sample, SAMPLES)
    totals = [errors(filtered_ground(xy, z), truth)[0] for xy, z, truth in samples]
    assert np.mean(totals) <= 3.34
