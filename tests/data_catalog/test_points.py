import geopandas
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from data_catalog.opening import open_job
from data_catalog.options import MosaicOptions
from data_catalog.tables import parse_number
from models.errors import InputError
from tests.support import CRS, write_raster

PLAIN = "id,scene,column,row,x,y\nKirche Süd,a.tif,10.5,20.25,600050.5,5399900.75\n"
FORMS = {
    "plain": PLAIN.encode(),
    "byte-order mark and CRLF": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 and tabs": PLAIN.replace(",", "\t").encode("utf-16"),
    "German spreadsheet": (
        "Passpunkte 2026;;\n\nHochwert;Rechtswert [m];Bild;Spalte;Zeile;Punkt\n"
        "5.399.900,75;600050,5;a;10,5;20,25;Kirche Süd\n;;;;;\n"
    ).encode("cp1252"),
    "aligned by spaces": '  ID  COLUMN  ROW  X  Y\n  "Kirche Süd"   10.5  20.25  600050.5  5399900.75\n'.encode(),
    "claimed position": "name|image_x|image_y|easting|northing\nKirche Süd|600042|5399919|600050.5|5399900.75".encode(),
}


def read(path, content=None):
    if content is not None:
        path.write_bytes(content)
    scene = write_raster(path.with_name("a.tif"), np.ones((50, 50), "uint8"))
    return open_job(MosaicOptions(scenes=[scene], gcps=path, out=path.with_name("out"))).gcps


def is_the_church(points):
    (point,) = points
    return (
        point.name == "Kirche Süd"
        and point.pixel == 10.5 + 20.25j
        and abs(point.target - (600050.5 + 5399900.75j)) < 1e-3
    )


@pytest.mark.parametrize("form", FORMS)
def test_tables_as_people_save_them(tmp_path, form):
    assert is_the_church(read(tmp_path / "points.csv", FORMS[form]))


@pytest.mark.parametrize(
    ("name", "fields"), [("p.gpkg", {"column": [10.5], "row": [20.25]}), ("p.geojson", {"ji": [[10, 19.75]]})]
)
def test_vector_files_in_their_own_crs(tmp_path, name, fields):
    table = geopandas.GeoDataFrame(
        {"name": ["Kirche Süd"], **fields}, geometry=[shapely.Point(600050.5, 5399900.75)], crs=CRS
    ).to_crs(4326)
    if name.endswith("json"):
        (tmp_path / name).write_text(table.to_json())
    else:
        table.to_file(tmp_path / name)
    assert is_the_church(read(tmp_path / name))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.replace("600050.5", "6OOO50"), "line 2: x is '6OOO50', which is not a number"),
        (PLAIN.replace("0.5", "0,5"), "line 2: it has 8 cells, and the header 6"),
        (PLAIN.replace("x,y", "y,x"), "line 2: .* over 50 km from a. Check that x is east"),
        (PLAIN.replace("a.tif", "b.tif"), "none of its points names one of the scenes"),
        (PLAIN.partition("\n")[2], "no line names the columns"),
        ("id,x,y\n1,600050,5399900", "does not say where the scene shows the point"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path / "points.csv", content.encode())


@given(st.integers(-(10**10), 10**10), st.sampled_from(["", ",", ".", " ", "'"]), st.sampled_from(".,"))
def test_numbers_in_any_locale(hundredths, grouping, decimal):
    text = f"{hundredths / 100:_.2f}".replace(".", decimal).replace("_", "" if grouping == decimal else grouping)
    assert parse_number(text, "here", "x") == hundredths / 100
