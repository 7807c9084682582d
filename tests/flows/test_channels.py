import geopandas
import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
from affine import Affine
from distributed import LocalCluster
from PIL import Image
from rasterio.warp import Resampling, calculate_default_transform, reproject

from benchmarks.support.lines.creeks import CRS, creek, flat, write_heights
from benchmarks.support.lines.valleys import valley
from data_catalog.jobs.channels import open_channels
from data_catalog.options.channels import ChannelOptions
from data_catalog.readers.height_units import US_FOOT
from flows import launch
from models.errors import InputError
from models.lines.scoring import label_networks, score_lines
from tasks.lines import channels as steps


@pytest.fixture(scope="module")
def scene():
    return creek(1, 160)


@pytest.fixture
def dtm(scene, tmp_path):
    return write_heights(tmp_path / "dtm.tif", scene.heights, scene.grid)


@pytest.fixture
def run(server, tmp_path):
    def channels(raster, **options):
        options = ChannelOptions.checked(
            raster=raster, **{"out": tmp_path / "creek.gpkg"} | options
        )
        result = launch.run("flows.channels:channels", open_channels, options)
        return result, geopandas.read_file(result.out)

    return channels


def quality(table, scene):
    return score_lines(table.to_crs(CRS).geometry.to_numpy(), scene.lines, 1).quality


def test_a_creek_becomes_one_scored_tree_that_drains_to_its_mouth(run, scene, dtm, tmp_path):
    geopandas.GeoSeries(scene.lines, crs=CRS).to_crs(4326).to_file(tmp_path / "truth.geojson")
    result, table = run(dtm, reference=tmp_path / "truth.geojson", tile_size=128)
    assert result.comparisons[0].score.quality == pytest.approx(quality(table, scene), abs=0.01)
    assert quality(table, scene) > 0.92
    assert set(label_networks(table.geometry.to_numpy(), 1e-6)) == {0}
    (outlet,) = table[table.flows_into == 0].itertuples()
    assert scene.outlet_error(outlet.geometry) < 3
    assert (outlet.stream_order, outlet.width) == (
        table.stream_order.max(),
        pytest.approx(9.5, rel=0.25),
    )
    assert 135 < outlet.direction < 225
    for line in table[table.flows_into > 0].itertuples():
        assert line.geometry.coords[-1] == table.geometry[line.flows_into - 1].coords[0]
    assert "in 1 tree" in result.summary()
    assert result.picture == tmp_path / "creek.png"
    assert not list(tmp_path.glob(".*"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("crs", "unit"), [("EPSG:4326", 1), ("+proj=utm +zone=32 +ellps=GRS80 +units=us-ft", US_FOOT)]
)
def test_degrees_and_feet_give_the_same_creek_in_metres(run, scene, dtm, tmp_path, crs, unit):
    with rasterio.open(dtm) as source:
        transform, columns, rows = calculate_default_transform(
            CRS, crs, *source.shape[::-1], *source.bounds
        )
        heights = np.full((rows, columns), np.nan, "float32")
        placed = {"dst_transform": transform, "dst_crs": crs, "dst_nodata": np.nan}
        reproject(rasterio.band(source, 1), heights, resampling=Resampling.bilinear, **placed)
    profile = {"crs": crs, "transform": transform, "dtype": "float32", "nodata": -9999}
    with rasterio.open(tmp_path / "other.tif", "w", "GTiff", columns, rows, 1, **profile) as other:
        other.write(np.nan_to_num(heights / unit, nan=-9999), 1)
    result, table = run(tmp_path / "other.tif")
    assert (quality(table, scene) > 0.92, result.trees) == (True, 1)
    assert table.width.median() == pytest.approx(np.median(scene.widths), rel=0.25)
    assert table.depth.median() == pytest.approx(0.9, rel=0.25)


def test_featureless_ground_gives_an_empty_layer_and_says_so(run, scene, tmp_path):
    result, table = run(write_heights(tmp_path / "flat.tif", flat(0, scene.grid), scene.grid))
    assert (len(table), "width" in table, "No channels" in result.summary()) == (0, True, True)


def test_bright_lines_in_an_image_are_scored_against_a_mask_and_the_image_is_kept(
    run, scene, tmp_path
):
    grey = np.clip(180 - 90 * scene.heights, 0, 255).astype("uint8")
    Image.fromarray(grey).convert("RGB").save(tmp_path / "creek.png")
    Image.fromarray(scene.heights < flat(1, scene.grid)).save(tmp_path / "mask.png")
    before = (tmp_path / "creek.png").read_bytes()
    result, table = run(tmp_path / "creek.png", reference=tmp_path / "mask.png")
    west, _, _, north = scene.grid.bounds
    assert score_lines(table.translate(west, north).to_numpy(), scene.lines, 1).quality > 0.92
    assert (result.comparisons[0].kind, result.comparisons[0].score.quality > 0.8) == (
        "pixels",
        True,
    )
    assert ((tmp_path / "creek.png").read_bytes(), result.picture.name) == (
        before,
        "creek.lines.png",
    )
    assert "bright lines" in result.summary()


@pytest.mark.slow
def test_an_earlier_network_is_the_start(run, scene, dtm, tmp_path):
    geopandas.GeoDataFrame(
        {"width": 6.0}, range(len(scene.lines)), geometry=scene.lines, crs=CRS
    ).to_file(tmp_path / "2012.gpkg")
    unsampled = {"start": "empty", "effort": 0}
    assert quality(run(dtm, earlier=tmp_path / "2012.gpkg", **unsampled)[1], scene) > 0.92
    assert run(dtm, **unsampled)[0].lines == 0


@pytest.mark.slow
def test_an_interrupted_run_resumes_with_the_tiles_that_are_left(run, dtm, monkeypatch):
    _, whole = run(dtm, tile_size=128)
    sampled = []
    extract = steps.extract_tile

    def failing_once(heights, tile, *rest):
        sampled.append(tile)
        if len(sampled) == 3:
            raise MemoryError
        return extract(heights, tile, *rest)

    monkeypatch.setattr(steps, "extract_tile", failing_once)
    with pytest.raises(MemoryError):
        run(dtm, tile_size=128)
    assert run(dtm, tile_size=128)[1].equals(whole)
    assert len(sampled) == len(set(sampled)) + 1


@pytest.mark.slow
def test_a_cluster_routes_the_same_stream_through_a_culvert(run, tmp_path):
    scene = valley(0, 300, pixel=2, obstacle="road")
    dtm = write_heights(tmp_path / "valley.tif", scene.heights, scene.grid)
    _, local = run(dtm, tile_size=100)
    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        result, table = run(dtm, tile_size=100, scheduler=cluster.scheduler_address)
    assert table.equals(local)
    assert (result.trees, table.catchment.max() > 40_000) == (1, True)


def test_mistakes_are_answered_before_any_work(dtm, scene, tmp_path):
    (tmp_path / "points.xyz").write_text("400000 5900000 1\n400010 5900010 2\n400000 5900010 2\n")
    foreign = geopandas.GeoSeries([shapely.LineString([(0, 0), (9, 9)])], crs=CRS)
    foreign.to_file(tmp_path / "foreign.gpkg")
    profile = {
        "dtype": "float32",
        "crs": CRS,
        "transform": Affine(1, 0, 4e5, 0, -1, 59e5),
        "sparse_ok": True,
    }
    rasterio.open(
        tmp_path / "vast.tif", "w", "GTiff", 30_000, 30_000, 1, tiled=True, **profile
    ).close()
    mistakes = {
        "no such file": {"raster": tmp_path / "absent.tif"},
        "kachel terrain": {"raster": tmp_path / "points.xyz", "source_crs": CRS},
        "the limit is": {"raster": tmp_path / "vast.tif"},
        "must be a .gpkg": {"out": tmp_path / "a.shp"},
        "did not write this file": {"out": tmp_path / "foreign.gpkg"},
        "does not overlap the source": {"reference": tmp_path / "foreign.gpkg"},
        "does not overlap the raster": {"earlier": tmp_path / "foreign.gpkg"},
        "too far from": {"resolution": 0.001},
    }
    for words, options in mistakes.items():
        with pytest.raises(InputError, match=words):
            open_channels(
                ChannelOptions.checked(**{"raster": dtm, "out": tmp_path / "a.gpkg"} | options)
            )
    assert pyogrio.read_info(tmp_path / "foreign.gpkg")["features"] == 1
