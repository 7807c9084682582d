"""Each form of vector file gives the same footprints and the same lines."""

import geopandas
import numpy as np
import pytest
import shapely

from data_catalog.readers.crs import StatedCrs
from data_catalog.readers.vector.footprints import Cadastre, FootprintFile
from data_catalog.readers.vector.vectors import read_lines
from data_catalog.writers.passes import read_area
from models.errors import InputError
from models.geometry.frame import MapFrame
from tests.support import CRS, write_polygons, write_zip

X, Y = 600_000, 5_400_000
HOUSE = shapely.box(X, Y, X + 10, Y + 20)
AREA = shapely.box(X - 500, Y - 500, X + 500, Y + 500)
TABLE = geopandas.GeoDataFrame(
    {"name": ["Mühle", "fern"]}, geometry=[HOUSE, shapely.affinity.translate(HOUSE, 3000)], crs=CRS
)


def saved(name, crs=CRS, **options):
    def write(folder):
        (folder / name).parent.mkdir(exist_ok=True)
        table = TABLE.to_crs(crs)
        (table.to_parquet if name.endswith("parquet") else table.to_file)(folder / name, **options)
        return folder / name

    return write


def zipped(folder):
    parts = saved("parts/Gebäude.shp")(folder).parent.iterdir()
    litter = {"__MACOSX/Daten/._Gebäude.shp": b"junk", "meta.json": b"{}"}
    return write_zip(
        folder / "ALKIS [2026].ZIP", {f"Daten/2026/{part.name}": part for part in parts} | litter
    )


def without_code_page(folder):
    path = saved("a.shp", encoding="cp1252")(folder)
    path.with_suffix(".cpg").unlink()
    return path


def recoded(encoding):
    def write(folder):
        path = saved("a.geojson")(folder)
        path.write_text(path.read_text("utf-8"), encoding)
        return path

    return write


def in_capitals(folder):
    for part in list(saved("parts/a.shp")(folder).parent.iterdir()):
        part.rename(part.with_name(part.name.upper()))
    return folder / "parts/A.SHP"


def shifted(east, crs):
    def write(folder):
        TABLE.set_geometry(TABLE.translate(east)).set_crs(crs, allow_override=True).to_file(
            folder / "a.gpkg"
        )
        return folder / "a.gpkg"

    return write


def write_gml(folder, geometries):
    members = "".join(
        f'<gml:featureMember><a:house gml:id="h{k}"><a:name>'
        f"{name}</a:name><a:shape>{geometry}</a:shape></a:house>"
        "</gml:featureMember>"
        for k, (name, geometry) in enumerate(geometries.items())
    )
    spaces = 'xmlns:a="urn:example" xmlns:gml="http://www.opengis.net/gml/3.2"'
    (folder / "a.gml").write_text(
        f"<a:FeatureCollection {spaces}>{members}</a:FeatureCollection>", "utf-8"
    )
    return folder / "a.gml"


def gml(srs, crs, step):
    def polygon(shape):
        numbers = " ".join(map(str, shapely.get_coordinates(shape)[:, ::step].ravel()))
        ring = f"<gml:LinearRing><gml:posList>{numbers}</gml:posList></gml:LinearRing>"
        return f'<gml:Polygon srsName="{srs}"><gml:exterior>{ring}</gml:exterior></gml:Polygon>'

    return lambda folder: write_gml(
        folder, dict(zip(TABLE.name, map(polygon, TABLE.to_crs(crs).geometry), strict=True))
    )


FORMS = {
    "GeoPackage": saved("a.gpkg"),
    "GeoJSON": saved("a.geojson", 4326),
    "GeoJSON in UTF-16": recoded("utf-16"),
    "GeoJSON in a code page": recoded("cp1252"),
    "FlatGeobuf": saved("a.fgb", 3857),
    "Shapefile": saved("a.shp", 31468),
    "Shapefile in a subfolder": lambda folder: saved("inner/a.shp")(folder).parents[1],
    "Shapefile zipped": zipped,
    "Shapefile in capitals": in_capitals,
    "Shapefile in a DOS code page": saved("a.shp", encoding="cp850"),
    "Shapefile without its code page": without_code_page,
    "File geodatabase": saved("a.gdb", driver="OpenFileGDB"),
    "GeoParquet": saved("a.parquet", 4326),
    "GeoParquet with boxes": saved("a.parquet", write_covering_bbox=True),
    "GeoParquet as GeoArrow": saved("a.parquet", geometry_encoding="geoarrow"),
    "GML, latitude first": gml("urn:ogc:def:crs:EPSG::4326", 4326, -1),
    "GML, longitude first": gml("EPSG:4326", 4326, 1),
    "GML, latitude first against its name": gml("EPSG:4326", 4326, -1),
    "GML, longitude first against its name": gml("urn:ogc:def:crs:EPSG::4326", 4326, 1),
    "GML, northing first": gml("urn:ogc:def:crs:EPSG::31468", 31468, -1),
    "GML, northing first against its name": gml("EPSG:25832", 25832, -1),
    "GML as German cadastres name their CRS": gml("urn:adv:crs:ETRS89_UTM32", 25832, 1),
    "zone in front": shifted(32e6, CRS),
    "zone in front, and declared": shifted(32e6, 4647),
    "zone declared, and not in front": shifted(0, 4647),
}


def check(path, work):
    file, frame = FootprintFile.open(path, None, StatedCrs()), MapFrame(CRS)
    (found,) = file.read(AREA, frame)
    assert found.hausdorff_distance(HOUSE) < 0.01
    Cadastre(work).fill(file.batches(AREA, frame))
    assert Cadastre(work).load().boxes.T.tolist() == [pytest.approx(HOUSE.bounds, abs=0.01)]
    lines = read_lines(path, CRS, StatedCrs(), near=AREA.bounds).sort_values("name")
    assert list(lines.name) == ["Mühle", "fern"]
    assert lines.geometry.iloc[0].hausdorff_distance(HOUSE.exterior) < 0.01


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_house_and_leaves_no_file(tmp_path, form):
    (folder := tmp_path / "in").mkdir()
    path = FORMS[form](folder)
    before = set(folder.rglob("*"))
    check(path, tmp_path / "work")
    assert set(folder.rglob("*")) == before


@pytest.mark.parametrize(
    "form", ["GeoPackage", "Shapefile", "Shapefile zipped", "GeoParquet with boxes", "GeoJSON"]
)
def test_a_path_may_hold_what_a_url_may_not(tmp_path, form):
    (folder := tmp_path / "in").mkdir()
    name = FORMS[form](folder).name
    check(folder.rename(tmp_path / "Neu! [ä] {1} #2; 100% a=b") / name, tmp_path / "work")


def test_arcs_become_chords(tmp_path):
    def arc(*offsets):
        numbers = " ".join(f"{X + east} {Y + north}" for east, north in offsets)
        return f"<gml:Arc><gml:posList>{numbers}</gml:posList></gml:Arc>"

    halves = arc((-10, 0), (0, 10), (10, 0)) + arc((10, 0), (0, -10), (-10, 0))
    ring = (
        "<gml:Ring><gml:curveMember><gml:Curve><gml:segments>"
        f"{halves}</gml:segments></gml:Curve></gml:curveMember>"
    )
    tower = (
        f'<gml:Polygon srsName="{CRS}"><gml:exterior>{ring}</gml:Ring></gml:exterior></gml:Polygon>'
    )
    path = write_gml(tmp_path, {"tower": tower})
    (rings,) = FootprintFile.open(path, None, StatedCrs()).batches(AREA, MapFrame(CRS))
    assert abs(rings.areas()) == pytest.approx([100 * np.pi], rel=0.002)
    assert read_lines(path, CRS, StatedCrs()).length.tolist() == pytest.approx(
        [20 * np.pi], rel=0.001
    )
    assert read_area(path, StatedCrs()).centroid.coords[0] == pytest.approx(
        (10.36, 48.745), abs=0.01
    )


def test_untidy_lines_become_single_ones_with_their_attributes(tmp_path):
    def line(east, *heights):
        return shapely.LineString([(X + east, Y + 9 * k, *heights[k : k + 1]) for k in range(2)])

    shapes = {
        "sloping": line(0, 400, 401),
        "again": line(0, 400, 401).reverse(),
        "pair": shapely.MultiLineString([line(1), line(2)]),
        "nested": shapely.GeometryCollection(
            [shapely.Point(X, Y), shapely.MultiLineString([line(3, 5, 6)])]
        ),
        "none": None,
        "empty": shapely.LineString(),
        "dot": shapely.LineString([(X, Y), (X, Y)]),
    }
    geopandas.GeoDataFrame({"kind": list(shapes)}, geometry=list(shapes.values()), crs=CRS).to_file(
        tmp_path / "a.gpkg"
    )
    lines = read_lines(tmp_path / "a.gpkg", "EPSG:4647", StatedCrs()).to_crs(CRS)
    assert list(lines.kind) == ["sloping", "pair", "pair", "nested"]
    for found, expected in zip(
        lines.geometry, [line(0, 400, 401), line(1), line(2), line(3, 5, 6)], strict=True
    ):
        np.testing.assert_allclose(found.coords, expected.coords, atol=1e-3)


def test_heights_that_are_all_zero_are_none(tmp_path):
    path = write_polygons(
        tmp_path / "a.shp", [shapely.force_3d(shapely.LineString(HOUSE.exterior))]
    )
    assert not read_lines(path, None, StatedCrs()).has_z.any()


def test_geojson_in_metres_needs_its_crs_named(tmp_path):
    (path := tmp_path / "a.geojson").write_text(shapely.to_geojson(HOUSE))
    with pytest.raises(InputError, match="no coordinate reference system"):
        FootprintFile.open(path, None, StatedCrs())
    assert (
        FootprintFile.open(path, None, StatedCrs([CRS])).read(AREA, MapFrame(CRS))[0].equals(HOUSE)
    )


@pytest.mark.parametrize(
    "form",
    ["GeoPackage", "GeoJSON", "FlatGeobuf", "Shapefile", "GeoParquet", "GML, longitude first"],
)
def test_a_file_that_was_cut_off_is_not_read_in_part(tmp_path, form):
    path = FORMS[form](tmp_path)
    path.write_bytes(path.read_bytes()[: -path.stat().st_size // 8])
    with pytest.raises(InputError, match="damaged"):
        list(FootprintFile.open(path, None, StatedCrs()).batches(AREA.buffer(5000), MapFrame(CRS)))


def test_a_shapefile_that_came_alone_is_told_so(tmp_path):
    FORMS["Shapefile"](tmp_path).with_suffix(".shx").unlink()
    with pytest.raises(InputError, match=r"a\.shx is missing\. Copy all files"):
        read_lines(tmp_path / "a.shp", CRS, StatedCrs())
