from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from models.compose.blend import Composite, to_stored
from models.compose.clouds import Light, Sky, find_clouds, find_shadows, shadow_offset
from models.compose.disputes import Offer, settle, without_the_outdated
from models.compose.seams import choose_sources, feather
from models.compose.tone import balance, compare_neighbours, compare_overlap
from models.detection.survey import Chunk, survey
from tests.support import landscape

SHAPE = (80, 100)
ROWS, COLUMNS = np.indices(SHAPE)


def offer(side, sky=Sky.CLEAR, brightness=1.0, texture=0.1, roofs=0.0):
    """A scene whose middle lies to the left (−1) or to the right (+1)."""
    layers = [np.broadcast_to(value, SHAPE) * 1.0 for value in (brightness, texture, roofs, side * (COLUMNS - 49.5))]
    return Offer(np.broadcast_to(sky, SHAPE).astype("uint8"), *layers)


def sources(*offers):
    return choose_sources(offers, settle(offers))


def seam(labels):
    return labels[:, 1:] != labels[:, :-1]


def test_an_old_scene_stays_only_where_few_newer_ones_are_clear():
    cloud = np.where(COLUMNS < 30, Sky.CLOUD, Sky.CLEAR)
    dated = [replace(offer(1, sky=cloud if day == 4 else Sky.CLEAR), recency=day) for day in range(5)]
    oldest, *others = without_the_outdated(dated)
    np.testing.assert_array_equal(oldest.sky == Sky.NOTHING, COLUMNS >= 30)
    assert not any((other.sky == Sky.NOTHING).any() for other in others)


def test_a_seam_goes_around_buildings():
    roofs = (abs(COLUMNS - 50) < 4) & (ROWS % 20 < 7)
    labels = sources(offer(-1, roofs=roofs), offer(1, roofs=roofs))
    assert seam(labels).any(1).all()
    assert not (seam(labels) & roofs[:, 1:] & roofs[:, :-1]).any()


def test_a_seam_runs_where_the_scenes_agree():
    labels = sources(offer(-1), offer(1, brightness=1 + 0.1 * (abs(COLUMNS - 55) > 1)))
    assert set(np.nonzero(seam(labels))[1]) <= {54, 55}


def test_the_scene_with_the_nearer_building_wins():
    houses = (ROWS % 6 == 0) & (COLUMNS % 6 == 0)
    labels = sources(offer(-1, roofs=houses), offer(1, roofs=houses & (ROWS < 15)))
    assert (labels[:10, 70:] == 1).all()
    assert (labels[50:] == 0).all()


def test_clear_beats_cloudy_and_the_feather_never_reaches_into_cloud():
    cloud = np.hypot(ROWS - 40, COLUMNS - 30) < 12
    offers = offer(-1, np.where(cloud, Sky.CLOUD, Sky.CLEAR)), offer(1)
    skies = settle(offers)
    weights = feather(choose_sources(offers, skies), skies)
    assert not weights[0, ndimage.binary_dilation(cloud)].any()
    assert ((weights[0] > 0.1) & (weights[1] > 0.1)).any()


def test_under_two_clouds_the_thinner_is_kept():
    assert (sources(offer(-1, Sky.CLOUD, brightness=4), offer(1, Sky.CLOUD, brightness=2.5)) == 1).all()


@pytest.mark.parametrize(
    ("brightness", "texture", "flagged"), [(1.6, 0.04, True), (0.4, 0.04, True), (1.6, 0.1, False)],
    ids=["thin cloud", "shadow", "harvest"],
)  # fmt: skip
def test_of_two_scenes_that_differ_the_one_that_lost_texture_is_blamed(brightness, texture, flagged):
    patch = np.hypot(ROWS - 40, COLUMNS - 30) < 12
    skies = settle(
        [offer(-1, brightness=np.where(patch, brightness, 1), texture=np.where(patch, texture, 0.1)), offer(1)]
    )
    assert (skies[0, patch] >= Sky.SHADOW).mean() == pytest.approx(float(flagged), abs=0.02)
    assert (skies[1] < Sky.SHADOW).all()


def test_cloud_and_its_shadow_are_found_but_not_a_bright_roof_sand_or_water():
    rows, columns = np.indices((640, 640))

    def disc(row, column, softness):
        ragged = 45 + 12 * np.sin((7 if column > 400 else 3) * np.arctan2(rows - row, columns - column))
        return ndimage.gaussian_filter((np.hypot(rows - row, columns - column) < ragged) * 1.0, softness)

    bands = landscape((640, 640)) * (1 - 0.55 * disc(100, 240, 6))
    things = {"cloud": (140, 100), "roof": (330, 100), "sand": (520, 100), "water": (450, 450)}
    for name, colour, softness in (
        ("cloud", 9000, 6),
        ("roof", 9000, 0.6),
        ("sand", (9000, 7500, 5000), 6),
        ("water", 1400, 0.6),
    ):
        bands += disc(*things[name], softness) * (np.reshape(colour, (-1, 1, 1)) - bands)
    summary, valid = survey(Chunk(bands, rows >= 0), (0, 1, 2), 1, None)[1], np.ones((160, 160), bool)
    light = Light.of(summary.reshape(len(summary), -1), (0, 1, 2), np.inf)
    cloud, brightness = find_clouds(summary, valid, light, None), light.brightness(summary).mean(0)
    assert [name for name, (row, column) in things.items() if cloud[row // 4, column // 4]] == ["cloud"]
    assert shadow_offset(cloud, brightness, valid, 16) == pytest.approx(560 + 160j, abs=23)
    shadow = find_shadows(np.roll(cloud, (-10, 35), (0, 1)), brightness)
    assert shadow[25, 60]
    assert not shadow[112, 112]


def test_planted_gains_are_undone_through_cloud_and_the_contrast_is_kept():
    rng = np.random.default_rng(0)
    gains, hazes = rng.uniform(0.7, 1.4, (2, 4, 3, 1)) * np.reshape([1, 400], (2, 1, 1, 1))
    comparisons = {}
    for k in range(2):
        ground = landscape((60, 60), seed=k).reshape(3, -1)
        a, b = (gains[n] * ground + hazes[n] + rng.normal(0, 5, ground.shape) for n in (k, k + 1))
        a[:, :900] *= rng.uniform(0.4, 0.9, 900)
        b[:, -900:] += rng.uniform(300, 3000, 900)
        comparisons[k, k + 1] = compare_overlap(a, b)
    tones = balance(4, 3, comparisons)
    for level in (2000, 4000):
        balanced = np.array([tones[k].apply((gains[k] * level + hazes[k])[..., None]) for k in range(3)])
        assert np.ptp(balanced, axis=0).max() < 0.004 * level
    np.testing.assert_allclose(np.prod([tone.gain for tone in tones[:3]], 0), 1, atol=1e-6)
    assert (tones[3].gain == 1).all()
    assert (tones[3].offset == 0).all()


def test_across_a_gap_scenes_are_drawn_together_but_less_where_the_ground_is_patchy():
    here, there = (np.split(landscape((240, 200), seed).reshape(3, -1), 6, 1) for seed in (1, 2))
    like = compare_neighbours(here, [1.4 * part for part in there])
    first, second = balance(2, 3, {(0, 1): like})
    assert (first.gain / second.gain > 1.1).all()
    assert (first.gain / second.gain < 1.4).all()
    patchy = compare_neighbours(here, [part * f for part, f in zip(there, (0.2, 3, 0.3, 2, 0.2, 1), strict=True)])
    assert patchy.gain_sigma > 1.5 * like.gain_sigma


def test_a_valid_pixel_never_becomes_nodata():
    composite = Composite(np.array([[[-3.0, 0.2, 300, 7]]]), np.array([[1, 1, 1, 0]]), np.zeros((1, 4), bool))
    assert to_stored(composite, "uint8", 0, untouched=False).tolist() == [[[1, 1, 255, 0]]]
    assert to_stored(composite, "uint8", 255, untouched=False).tolist() == [[[0, 0, 254, 255]]]
