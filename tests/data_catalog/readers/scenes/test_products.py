"""A product with a file for each band is one scene, with its scale, time and cloud mask."""

import json
import shutil
import tarfile

import numpy as np
import pytest
import rasterio

from data_catalog.jobs.mosaic_opening import open_job
from data_catalog.options.mosaic import MosaicOptions
from data_catalog.workspace.deliveries import Deliveries
from data_catalog.workspace.folder import Workspace
from data_catalog.workspace.inbox import find_arrivals
from data_catalog.workspace.rolling import RollingMosaic
from data_catalog.writers.output_folder import OutputFolder
from models.errors import InputError
from tests.products import UTM_32, write_landsat, write_safe, write_tar
from tests.support import CORNER, landscape, north_up, write_raster

GROUND = landscape((36, 48), bands=6).astype("uint16")
RED, GREEN, BLUE, NIR, EDGE, DEEP = GROUND
SENTINEL = {"B02": BLUE, "B03": GREEN, "B04": RED, "B08": NIR, "B05": EDGE}
LANDSAT = {1: DEEP, 2: BLUE, 3: GREEN, 4: RED, 5: NIR}
CLOUDY = np.indices(RED.shape)[1] < 12
# Landsat 8's values for clear land, cloud, shadow and water, in 12 columns each.
QUALITY = np.tile(np.repeat([21824, 22280, 23888, 21952], 12), (36, 1))
NEO = "PNEO4_202601011030000_MS-FS_ORT_PWOI_000000001_1_1_F_1"


@pytest.fixture
def job_of(tmp_path):
    def job_of(*scenes, **options):
        given = {"adjust": False, "clouds": "masks", "out": tmp_path / "out"} | options
        return open_job(MosaicOptions.checked(None, scenes=scenes, **given))

    return job_of


def values_of(scene):
    return scene.read(scene.raster.extent)[0]


def reflectance_of(scene):
    scales, offsets = np.array(scene.bands.scaling).T[..., None, None]
    return values_of(scene) * scales + offsets


def cloudiness_of(scene):
    return scene.cloud_mask.cloudiness(scene.raster.extent)


@pytest.mark.parametrize(("level", "zipped"), [("L1C", True), ("L2A", False)])
def test_a_safe_product_is_one_scene(tmp_path, job_of, level, zipped):
    job = job_of(write_safe(tmp_path, SENTINEL, level=level, cloudy=CLOUDY, zipped=zipped))
    (scene,) = job.scenes
    assert scene.name == f"S2A_MSI{level}_20240501T103031_N0510_R108_T32UPU_20240501T180000"
    assert (scene.acquired, scene.pixel) == ("2024-05-01T10:30:31.024000+00:00", 10)
    assert scene.bands.descriptions == ("red", "green", "blue", "nir")
    np.testing.assert_allclose(reflectance_of(scene), GROUND[:4] / 10_000)
    np.testing.assert_array_equal(cloudiness_of(scene), CLOUDY)
    (note,) = job.notes
    assert all(word in note for word in ("not used", "_B05", "_TCI", "MSK_DETFOO_B02.jp2"))
    assert "_B08" not in note


def test_baselines_with_and_without_an_offset_are_read_alike(tmp_path, job_of):
    old = write_safe(tmp_path, SENTINEL, baseline="03.01", time="20210501T103031")
    new = write_safe(tmp_path, SENTINEL)
    (new / "MTD_MSIL2A.xml").unlink()
    job = job_of(old / "MTD_MSIL2A.xml", new)
    np.testing.assert_array_equal([values_of(scene) for scene in job.scenes], [GROUND[:4]] * 2)
    assert "offset of -1000 counts was taken from the baseline" in job.notes[0]


def test_a_coarser_band_lies_on_the_finest_and_a_gap_in_one_band_is_nodata(tmp_path, job_of):
    safe = write_safe(tmp_path, SENTINEL | {"B04": RED * ~CLOUDY})
    job = job_of(safe, bands="B5, red")
    values, valid = job.scenes[0].read(job.scenes[0].raster.extent.part(3, 5, 20, 30))
    repeated = EDGE[::2, ::2].repeat(2, 0).repeat(2, 1)
    np.testing.assert_array_equal(values[0], repeated[3:23, 5:35] + 1000)
    np.testing.assert_array_equal(valid, ~CLOUDY[3:23, 5:35])
    assert "no green or blue" in job.notes[0]


def test_a_broken_safe_product_is_refused_with_its_cause(tmp_path, job_of):
    safe = write_safe(tmp_path, SENTINEL | {"B06": EDGE}, level="L1C")
    with pytest.raises(InputError, match=r"no band 'swir16'.*B04 \(red\)"):
        job_of(safe, bands="swir16")
    next(safe.rglob("*1_B03.jp2")).unlink()
    with pytest.raises(InputError, match="no green band"):
        job_of(safe)
    metadata = safe / "MTD_MSIL1C.xml"
    metadata.write_text(metadata.read_text()[:-90])
    with pytest.raises(InputError, match=r"MTD_MSIL1C\.xml: it is truncated"):
        job_of(safe)


def test_esas_own_products(shared, job_of):
    clear, cloudy = job_of(shared / "sensors/sentinel2-safe").scenes
    assert clear.acquired == "2024-01-20T10:53:41.024000+00:00"
    assert clear.bands.scaling == cloudy.bands.scaling == ((1e-4, -0.1),) * 4
    assert clear.bands.dtype == cloudy.bands.dtype == "uint16"
    with rasterio.open(next(path for path in clear.files if "_B02" in path.name)) as blue:
        np.testing.assert_array_equal(values_of(clear)[2], blue.read(1))
    assert (cloudiness_of(clear).mean(), cloudiness_of(cloudy).mean()) == (0, 1)


@pytest.mark.parametrize("form", ["folder", "tar", "pattern", "MTL"])
def test_a_landsat_product_is_one_scene(tmp_path, job_of, form):
    folder = write_landsat(tmp_path / "in", LANDSAT, QUALITY)
    mtl = next(folder.glob("*MTL.txt"))
    thermal = {"lwir11": {"href": "https://example.invalid/ST_B10.TIF"}}
    item = {"type": "Feature", "stac_version": "1.0.0", "assets": thermal}
    mtl.with_name(mtl.name.replace("MTL.txt", "ST_stac.json")).write_text(json.dumps(item))
    forms = {"tar": write_tar(tmp_path / "a.tar", folder), "pattern": folder / "LC08*", "MTL": mtl}
    job = job_of(forms.get(form, folder))
    (scene,) = job.scenes
    np.testing.assert_allclose(reflectance_of(scene), GROUND[:4] * 2.75e-5 - 0.2)
    np.testing.assert_allclose(cloudiness_of(scene)[0, ::12], [0, 1, 0.6, 0])
    assert scene.acquired.startswith("2024-05-02T10:02:11")
    assert job.frame.origin == 15 - 15j
    assert "_QA_RADSAT.TIF" in job.notes[0]


def test_landsat_7_counts_its_bands_from_blue_and_level_1_has_its_own_scale(tmp_path, job_of):
    bands = {1: BLUE, 2: GREEN, 3: RED, 4: NIR, 5: EDGE}
    product = "LE07_L1TP_193026_20240502_20240511_02_T1"
    (scene,) = job_of(write_landsat(tmp_path / "in", bands, QUALITY, product)).scenes
    np.testing.assert_allclose(reflectance_of(scene), GROUND[:4] * 2e-5 - 0.1)


def test_a_tar_that_breaks_off_or_points_outside_is_refused(tmp_path, job_of):
    archive = write_tar(tmp_path / "a.tar", write_landsat(tmp_path / "in", LANDSAT, QUALITY))
    with tarfile.open(archive) as tar:
        last = tar.getmembers()[-1]
    for size in (last.offset_data + 100, last.offset):
        archive.write_bytes(archive.read_bytes()[:size])
        with pytest.raises(InputError, match="truncated"):
            job_of(archive)
    with tarfile.open(archive, "w") as tar:
        tar.addfile(tarfile.TarInfo("../a.tif"))
    with pytest.raises(InputError, match="points out"):
        job_of(archive)


def write_neo(folder):
    for tile, columns in (("R1C1", slice(0, 24)), ("R1C2", slice(24, 48))):
        for kind, values in (("RGB", GROUND[:3]), ("NED", GROUND[3:])):
            path = folder / f"IMG_{NEO}_{kind}_{tile}.TIF"
            write_raster(path, values[..., columns], north_up(CORNER + 4 * columns.start))
    bands = "".join(
        f"<Band_Reflectance><BAND_ID>{band}</BAND_ID><GAIN>10000</GAIN><BIAS>0</BIAS>"
        "</Band_Reflectance>"
        for band in ("R", "G", "B", "NIR", "RE", "DB")
    )
    kind = "<RADIOMETRIC_PROCESSING>REFLECTANCE</RADIOMETRIC_PROCESSING>"
    (folder / f"DIM_{NEO}.XML").write_text(f"<Dimap_Document>{kind}{bands}</Dimap_Document>")
    return folder


def test_pleiades_neos_tiles_and_files_are_one_scene_of_six_bands(tmp_path, job_of):
    folder = write_neo(tmp_path / "in")
    pan = write_raster(folder / f"IMG_{NEO.replace('MS-FS', 'PAN')}_P_R1C1.TIF", EDGE)
    reference = write_raster(tmp_path / "reference.tif", GROUND[:3])
    job = job_of(folder, adjust=True, reference_image=reference, clouds="none")
    (scene,) = job.scenes
    assert scene.bands.names == ("red", "green", "blue", "nir", "rededge", "coastal")
    assert scene.acquired == "2026-01-01T10:30:00+00:00"
    np.testing.assert_allclose(reflectance_of(scene), GROUND / 10_000)
    assert pan.name in job.notes[0]
    (scene,) = job_of(folder, bands="pan").scenes
    np.testing.assert_array_equal(values_of(scene)[0], EDGE)


@pytest.mark.parametrize(
    ("pattern", "words", "is_guess"),
    [
        ("field_{}.tif", "B04 B03 B02 B08", True),
        ("field/{}.tif", "red green blue nir", False),
        ("field.{}.tif", "B4 B3 B2 B5", True),
        ("field_{}_clip.tif", "band3 band2 band1 band4", True),
        ("field_{}.tif", "B04_red B03_green B02_blue B08_nir", False),
        ("2024-05-01_Sentinel-2_L2A_{}_(Raw).tiff", "B04 B03 B02 B08", False),
    ],
)
def test_plain_band_files_are_one_scene(tmp_path, job_of, pattern, words, is_guess):
    for word, values in zip(words.split(), GROUND, strict=False):
        write_raster(tmp_path / "in" / pattern.format(word), values)
    job = job_of(tmp_path / "in", clouds="none")
    (scene,) = job.scenes
    np.testing.assert_array_equal(values_of(scene), GROUND[:4])
    assert ["bands were taken as" in note for note in job.notes] == [True] * is_guess


@pytest.mark.parametrize(("values", "apart"), [(GROUND[:3], 0), (RED, 192)])
def test_scenes_that_are_only_named_like_bands_stay_scenes(tmp_path, job_of, values, apart):
    for k in range(2):
        write_raster(tmp_path / f"in/sheet_B{k + 1}.tif", values + k, north_up(CORNER + k * apart))
    assert [scene.name for scene in job_of(tmp_path / "in").scenes] == ["sheet_B1", "sheet_B2"]


def test_a_band_that_was_cut_otherwise_is_refused(tmp_path, job_of):
    write_raster(tmp_path / "in/a_red.tif", RED)
    write_raster(tmp_path / "in/a_nir.tif", NIR[:, :40])
    with pytest.raises(InputError, match=r"a_nir\.tif: it does not cover the same ground"):
        job_of(tmp_path / "in")


def test_bands_are_chosen_by_name_among_sensors_that_differ(tmp_path, job_of):
    dove = write_raster(tmp_path / "dove.tif", GROUND[[5, 2, 1, 1, 1, 0, 4, 3]], crs=UTM_32)
    scenes = write_safe(tmp_path, SENTINEL, baseline="03.01"), dove
    with pytest.raises(InputError, match=r"8 bands.*--bands red,green,blue,nir"):
        job_of(*scenes)
    for scene in job_of(*scenes, bands="NIR,red,green,blue").scenes:
        np.testing.assert_array_equal(values_of(scene), GROUND[[3, 0, 1, 2]])
        assert (scene.bands.colours, scene.bands.infrared) == ((1, 2, 3), 0)


def test_skysats_udm2_belongs_to_the_asset_of_its_kind(tmp_path, job_of):
    item = tmp_path / "in/20240501_093015_ssc12_u0001"
    for kind, band in (("analytic", 5), ("pansharpened", 0)):
        udm2 = np.zeros((8, *RED.shape), "uint8")
        udm2[band] = 1
        write_raster(f"{item}_{kind}_udm2_clip.tif", udm2)
    (scene,) = job_of(write_raster(f"{item}_pansharpened_clip.tif", GROUND[:4])).scenes
    assert not cloudiness_of(scene).any()
    (scene,) = job_of(write_raster(f"{item}_analytic_SR_clip.tif", GROUND[:4])).scenes
    assert cloudiness_of(scene).all()


def rolling_mosaic(root, settings=""):
    workspace = Workspace.prepared(root)
    workspace.config.write_text(f"adjust = false\nclouds = 'masks'\n{settings}")
    return RollingMosaic(workspace, workspace.settings(), OutputFolder(workspace.mosaic))


def test_each_product_in_an_inbox_is_one_delivery(tmp_path):
    rolling = rolling_mosaic(tmp_path, "bands = 'red,green,blue'")
    inbox = rolling.workspace.inbox
    write_landsat(inbox, LANDSAT, QUALITY)
    other = write_landsat(tmp_path / "b", LANDSAT | {1: RED}, QUALITY)
    write_tar(inbox / "landsat.tar", other)
    write_safe(inbox, SENTINEL, zipped=True)
    write_neo(inbox)
    for label, values in SENTINEL.items():
        write_raster(inbox / f"field_{label}.tif", values)
    arrivals = find_arrivals(inbox)
    assert [len(arrival.paths) for arrival in arrivals] == [5, 8, 1, 5, 1]
    assert not any(arrival.incomplete for arrival in arrivals)
    jobs = []
    for arrival in arrivals:
        delivery = Deliveries(tmp_path).take(arrival)
        jobs.append(rolling.open_job(delivery))
        rolling.register(jobs[-1], delivery)
    assert [len(job.scenes) for job in jobs] == [2, 1, 1, 1, 1]
    assert {job.scenes[0].bands.names for job in jobs} == {("red", "green", "blue")}
    assert [bool(job.scenes[0].cloud_mask) for job in jobs] == [False, True, True, False, True]


def test_an_inbox_waits_for_the_rest_of_a_product(tmp_path):
    write_raster(tmp_path / "field_B02.tif", BLUE)
    (tmp_path / "field_B03.tif.part").write_text("half")
    write_raster(tmp_path / f"IMG_{NEO}_RGB_R1C1.TIF", GROUND[:3])
    write_raster(tmp_path / "sheet_B2.tif", GROUND[:3])
    found = [(len(arrival.paths), arrival.incomplete) for arrival in find_arrivals(tmp_path)]
    assert found == [(1, True), (2, True), (1, False)]


def test_a_workspace_keeps_the_first_deliverys_grid(tmp_path):
    rolling = rolling_mosaic(tmp_path)
    for k in (1, 3):
        write_raster(rolling.workspace.inbox / "a.tif", RED + k, north_up(CORNER + k - 1j))
        delivery = Deliveries(tmp_path).take(*find_arrivals(rolling.workspace.inbox))
        job = rolling.open_job(delivery)
        rolling.register(job, delivery)
        assert job.frame.origin == 1 - 1j


def test_a_workspace_that_took_band_files_for_scenes_still_opens(tmp_path):
    rolling = rolling_mosaic(tmp_path)
    shutil.move(write_landsat(tmp_path / "day", LANDSAT, QUALITY), rolling.workspace.inbox)
    delivery = Deliveries(tmp_path).take(*find_arrivals(rolling.workspace.inbox))
    layout = {"asked": [None, None], "crs": UTM_32, "metres_per_unit": 1, "resolution": 30}
    layout |= {"cell": 120, "bands": "1 bands of uint16 (red, green and blue: 1, 1, 1)"}
    rolling.workspace.update_state(layout=layout | {"scaling": [[1, 0]]})
    job = rolling.open_job(delivery.save(status="placed"))
    np.testing.assert_array_equal(values_of(job.scenes[0]), GROUND[:4])
    assert job.frame.origin == 0
