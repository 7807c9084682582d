"""A STAC item's bands and cloud mask are read as the item describes them."""

import json

import numpy as np
import pytest

from data_catalog.jobs.mosaic_opening import open_job
from data_catalog.options.mosaic import MosaicOptions
from models.errors import InputError
from tests.support import landscape, write_raster

GROUND = landscape((8, 4), bands=5).astype("uint16")
LABELS = {"red": "B04", "green": "B03", "blue": "B02", "nir": "B08", "swir16": "B11"}


def job_of(folder, assets, properties=None, **options):
    item = {"type": "Feature", "stac_version": "1.1.0", "id": "pass", "assets": assets}
    (folder / "item.json").write_text(json.dumps(item | {"properties": properties}))
    return open_job(MosaicOptions(scenes=folder, out=folder / "out", adjust=False, **options))


def as_stac_1_0(name, label):
    spectral = [{"name": label, "common_name": name}]
    stored = [{"scale": 1e-4, "offset": -0.1, "nodata": 0}]
    return name, {"eo:bands": spectral, "raster:bands": stored}


def as_stac_1_1(name, label):
    scaling = {"raster:scale": 1e-4, "raster:offset": -0.1}
    return f"{label}_10m", {"bands": [{"name": label, "eo:common_name": name}], **scaling}


def band_assets(folder, form):
    assets = {}
    for k, (name, label) in enumerate(LABELS.items()):
        key, fields = form(name, label)
        write_raster(folder / f"{k}.tif", GROUND[k])
        assets[key] = {"href": f"{k}.tif", "roles": ["data"], **fields}
    return assets


@pytest.mark.parametrize("form", [as_stac_1_0, as_stac_1_1])
def test_an_item_with_an_asset_for_each_band_is_one_scene(tmp_path, form):
    assets = band_assets(tmp_path, form)
    write_raster(tmp_path / "tci.tif", GROUND[:3])
    write_raster(tmp_path / "classes.tif", np.tile(np.uint8([4, 9, 3, 11]), (8, 1)))
    assets["visual"] = {"href": "tci.tif", "roles": ["visual"]}
    assets["scl"] = {"href": "classes.tif", "roles": ["data"]}
    # Neither is needed, so neither may be fetched.
    assets["cloud"] = {"href": "https://example.invalid/CLD_20m.jp2", "roles": ["cloud"]}
    assets["coastal"] = {"href": "https://example.invalid/B01.tif", "roles": ["data"]}
    job = job_of(tmp_path, assets)
    (scene,) = job.scenes
    np.testing.assert_array_equal(scene.read(scene.raster.extent)[0], GROUND[:4])
    assert (scene.name, scene.bands.scaling) == ("pass", ((1e-4, -0.1),) * 4)
    np.testing.assert_allclose(scene.cloud_mask.cloudiness(scene.raster.extent)[0], [0, 1, 0.6, 0])
    assert job.notes == ["These files were not used: 4.tif, tci.tif."]
    (scene,) = job_of(tmp_path, assets, bands="B11,nir").scenes
    np.testing.assert_array_equal(scene.read(scene.raster.extent)[0], GROUND[[4, 3]])


def test_an_offset_that_was_applied_already_is_not_applied_again(tmp_path):
    applied = {"earthsearch:boa_offset_applied": True}
    (scene,) = job_of(tmp_path, band_assets(tmp_path, as_stac_1_0), applied).scenes
    assert scene.bands.scaling[0] == (1e-4, 0)


def test_a_single_assets_bands_have_the_items_names_and_scale(tmp_path):
    write_raster(tmp_path / "a.tif", GROUND[:4])
    bands = [{"eo:common_name": name} for name in list(LABELS)[:4]]
    asset = {"href": "a.tif", "bands": bands, "raster:scale": 1e-4, "nodata": 7}
    (scene,) = job_of(tmp_path, {"image": asset}).scenes
    assert (scene.bands.colours, scene.bands.is_reflectance) == ((0, 1, 2), True)
    assert scene.bands.nodata == 7
    with pytest.raises(InputError, match="its scale 'tiny' is not a number"):
        job_of(tmp_path, {"image": asset | {"raster:scale": "tiny"}})


def named(*names):
    return [{"name": name, "value": value} for value, name in enumerate(names)]


BIT_FIELDS = [
    {"name": "cloud", "offset": 3, "length": 1, "classes": named("not_cloud", "cloud")},
    {"name": "cloud_shadow", "offset": 4, "length": 1, "classes": named("no", "yes")},
    {"name": "clear", "offset": 6, "length": 1, "classes": named("not_clear", "clear")},
    {"name": "cloud_confidence", "offset": 8, "length": 2, "classes": named("none", "low")},
]
CLASSES = named("nodata", "clear", "cloud", "cloud_shadow")
# The asset's fields, the mask's bands at four pixels, and their cloudiness.
MASKS = {
    "clear first": (
        {"eo:bands": named("clear", "cloud", "shadow")},
        [[1, 0, 0, 1], [0, 1, 0, 0], [0, 0, 1, 0]],
        [0, 1, 0.6, 0],
    ),
    "only clear": ({"bands": named("Clear map")}, [[1, 0, 0, 1]], [0, 1, 1, 0]),
    "classes": ({"classification:classes": CLASSES}, [[1, 2, 3, 1]], [0, 1, 0.6, 0]),
    "a band's classes": (
        {"raster:bands": [{"classification:classes": named("cloudy", "cloud-free")}]},
        [[1, 0, 0, 1]],
        [0, 1, 1, 0],
    ),
    "bits": ({"classification:bitfields": BIT_FIELDS}, [[320, 264, 272, 256]], [0, 1, 0.6, 0]),
    "two values": ({}, [[0, 255, 255, 0]], [0, 1, 1, 0]),
    "unnamed bands": ({}, [[1, 0, 0, 1], [0, 1, 1, 0]], None),
    "probabilities": ({"bands": named("cloud probability")}, [[3, 90, 70, 1]], None),
    "other classes": ({"classification:classes": named("a", "b")}, [[0, 1, 1, 0]], None),
}


@pytest.mark.parametrize("form", MASKS)
def test_a_mask_follows_the_item_or_is_said_not_to_be_understood(tmp_path, form):
    fields, values, expected = MASKS[form]
    write_raster(tmp_path / "a.tif", GROUND[:3])
    write_raster(tmp_path / "a_mask.tif", np.uint16(values)[:, None].repeat(8, 1))
    mask = {"href": "a_mask.tif", "roles": ["cloud"], **fields}
    job = job_of(tmp_path, {"image": {"href": "a.tif"}, "quality": mask})
    (scene,) = job.scenes
    if expected is None:
        assert scene.cloud_mask is None
        assert job.notes[0] == "pass: Its cloud mask quality was not understood, and was not used."
    else:
        np.testing.assert_allclose(scene.cloud_mask.cloudiness(scene.raster.extent)[0], expected)
        assert len(job.notes) == (not fields)
