import shutil

import numpy as np
import pytest
import rasterio
from rasterio.rpc import RPC
from rasterio.transform import RPCTransformer

from data_catalog.readers.crs import StatedCrs
from data_catalog.readers.scenes.rpc_files import read_rpc_file
from data_catalog.readers.scenes.scenes import Header
from models.errors import InputError
from models.geometry.frame import LONGITUDE_LATITUDE, MapFrame, utm_zone
from models.geometry.grid import Grid
from tests.support import random_points, write_raster


def made_up_rpc():
    terms = np.random.default_rng(0).normal(0, 1e-3, (4, 20))
    terms[0, 1] = terms[1, 0] = terms[3, 0] = 1
    terms[2, 2], terms[0, 3] = -1, 0.05
    sample_num, sample_den, line_num, line_den = terms.tolist()
    return RPC(
        400,
        500,
        48.7,
        0.02,
        line_den,
        line_num,
        499.5,
        500,
        10.4,
        0.03,
        sample_den,
        sample_num,
        499.5,
        500,
    )


def gap_to_gdal(header, reference, crop=0j):
    """In pixels, over the whole scene and all heights, through the mosaic's lattice."""
    frame = MapFrame(utm_zone(header.centre))
    sensor = header.sensor(frame)
    middle, corner = sensor.to_ground(
        np.array([header.raster.columns / 2 + 0.5j * header.raster.rows, 0]), sensor.mean_height
    )
    ground = Grid.around(middle, 40, abs(middle - corner) / 20).centres()
    heights = sensor.mean_height + np.random.default_rng(0).uniform(-400, 400, ground.shape)
    places = frame.to_crs(ground.ravel(), LONGITUDE_LATITUDE)
    with RPCTransformer(reference) as gdal:
        rows, columns = gdal.rowcol(places.real, places.imag, heights.ravel(), op=float)
    return abs(
        sensor.to_pixel(ground, heights).ravel() + crop - (np.array(columns) + 1j * np.array(rows))
    ).max()


@pytest.mark.parametrize(
    "form", [{}, {"RPB": "YES", "PROFILE": "BASELINE"}, {"RPCTXT": "YES", "PROFILE": "BASELINE"}]
)
def test_rpcs_as_gdal_writes_them_map_as_gdal_does(tmp_path, form):
    path = write_raster(
        tmp_path / "raw.tif", np.ones((1000, 1000), "uint8"), None, None, rpcs=made_up_rpc(), **form
    )
    (tmp_path / "raw.tif.aux.xml").unlink(missing_ok=True)
    assert len(list(tmp_path.iterdir())) == 1 + bool(form)
    header = Header.read(path, StatedCrs())
    assert gap_to_gdal(header, made_up_rpc()) < 1e-3
    pixels = random_points(np.random.default_rng(0), 50, 1000, 1000)
    assert abs(header.rpc.project(header.rpc.locate(pixels, 650), 650) - pixels).max() < 1e-5


def test_a_cut_off_rpc_file_is_named_with_what_it_lacks(tmp_path):
    write_raster(
        tmp_path / "raw.tif", np.ones((9, 9), "uint8"), None, None, rpcs=made_up_rpc(), RPCTXT="YES"
    )
    path = tmp_path / "raw_RPC.TXT"
    path.write_text("\n".join(path.read_text().splitlines()[:-1]))
    with pytest.raises(InputError, match=r"raw_RPC\.TXT: its RPCs lack SAMP_DEN_COEFF_20"):
        Header.read(tmp_path / "raw.tif", StatedCrs())


def test_quickbird_maps_as_gdal_does(shared):
    path = shared / "sensors/rpc-quickbird/qb2_basic1b.tif"
    with rasterio.open(path) as dataset:
        gap = gap_to_gdal(Header.read(path, StatedCrs()), dataset.rpcs)
    print(f"QuickBird against GDAL: {gap:.1e} px")
    assert gap < 0.05


@pytest.mark.parametrize("form", ["geom", "dimap"])
def test_pleiades_maps_as_gdal_does_with_the_dimap_file(shared, tmp_path, form):
    folder, product = (
        shared / "sensors/rpc-pleiades-ventoux",
        "PHR1B_P_201308051042194_SEN_690908101-001",
    )
    image = shutil.copyfile(folder / "left_image.tif", tmp_path / f"IMG_{product}_R1C1.tif")
    shutil.copyfile(folder / f"RPC_{product}.XML", tmp_path / f"RPC_{product}.XML")
    with rasterio.open(image) as dataset:
        reference = dataset.rpcs  # by GDAL's own reader of DIMAP
    header = Header.read(folder / "left_image.tif" if form == "geom" else image, StatedCrs())
    gap = gap_to_gdal(header, reference, crop=5000 + 5000j)
    print(f"Pléiades ({form}) against GDAL: {gap:.1e} px")
    assert gap < 0.05


def test_a_tile_of_a_dimap_product_is_placed_by_its_dim_file_as_gdal_does(shared, tmp_path):
    product = "PHR1B_P_201308051042194_SEN_690908101-001"
    shutil.copyfile(
        shared / f"sensors/rpc-pleiades-ventoux/RPC_{product}.XML", tmp_path / f"RPC_{product}.XML"
    )
    image = write_raster(
        tmp_path / f"IMG_{product}_R2C3.TIF", np.ones((500, 500), "uint8"), None, None
    )
    with pytest.raises(InputError, match=r"one tile of a product.*DIM_"):
        Header.read(image, StatedCrs())
    files = "".join(
        f'<Data_File tile_R="{row}" tile_C="3"><DATA_FILE_PATH '
        f'href="IMG_{product}_R{row}C3.TIF"/></Data_File>'
        for row in (1, 2)
    )
    tiling = (
        '<Tile_Set><Regular_Tiling><NTILES_SIZE nrows="900" '
        'ncols="700"/></Regular_Tiling></Tile_Set>'
    )
    (tmp_path / f"DIM_{product}.XML").write_text(
        f"<Dimap_Document><Raster_Data><Data_Access><Data_Files>{files}</Data_Files></Data_Access>"
        f"<Raster_Dimensions>{tiling}</Raster_Dimensions></Raster_Data></Dimap_Document>"
    )
    header, whole = Header.read(image, StatedCrs()), read_rpc_file(tmp_path / f"RPC_{product}.XML")
    assert np.subtract(whole.offsets, header.rpc.offsets).tolist() == [0, 0, 0, 1400, 900]
    with rasterio.open(image) as dataset:
        assert gap_to_gdal(header, dataset.rpcs) < 0.05


def test_the_older_term_order_of_a_geom_file_is_converted(tmp_path):
    """RPC00A has the term L·P·H eighth, and L³, L²P, L²H after the squares."""
    lines = [
        "polynomial_format: A",
        *(
            f"{axis}_{kind}: {value}"
            for axis in ("long", "lat", "height", "samp", "line")
            for kind, value in (("off", 0), ("scale", 1))
        ),
    ]
    for name, term in (("samp_num", 7), ("samp_den", 0), ("line_num", 12), ("line_den", 0)):
        lines += [f"{name}_coeff_{k:02}: {int(k == term)}" for k in range(20)]
    (tmp_path / "a.geom").write_text("\n".join(lines))
    assert read_rpc_file(tmp_path / "a.geom").project(np.array([2 + 3j]), 5) == pytest.approx(
        30.5 + 12.5j
    )
