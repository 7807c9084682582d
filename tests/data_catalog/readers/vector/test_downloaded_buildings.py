"""OpenStreetMap and the open building data sets give their buildings, as they are downloaded."""

import bz2
import gzip
import json
from itertools import chain

import geopandas
import numpy as np
import pytest
import shapely

from data_catalog.readers.crs import StatedCrs
from data_catalog.readers.vector.buildings import line_files
from data_catalog.readers.vector.footprints import NO_FEATURE, Cadastre, FootprintFile
from models.errors import InputError
from models.geometry.frame import MapFrame
from tests.support import CRS, write_polygons, write_zip

X, Y = 600_000, 5_400_000
AREA = shapely.box(X - 500, Y - 500, X + 500, Y + 500)


def in_degrees(shape, crs=CRS):
    return geopandas.GeoSeries([shape], crs=crs).to_crs(4326)[0]


HOUSE = in_degrees(shapely.box(X, Y, X + 10, Y + 20))
COURT = in_degrees(
    shapely.box(X + 50, Y, X + 80, Y + 30) - shapely.box(X + 60, Y + 10, X + 70, Y + 20)
)
PARK = in_degrees(shapely.box(X - 99, Y - 99, X + 99, Y + 99))
FAR = in_degrees(shapely.box(X + 9000, Y, X + 9010, Y + 10))


def areas_by_identifier(path, area=AREA, crs=CRS, layer=None, field=None):
    """In m², as the quick check and the run itself read them."""
    file = FootprintFile.open(path, layer, StatedCrs(), field)
    areas = sorted(shapely.area(file.read(area, MapFrame(crs))).round())
    cadastre = Cadastre(path.parent / "work")
    cadastre.fill(file.batches(area, MapFrame(crs)))
    features = cadastre.features()[cadastre.features() != NO_FEATURE]
    assert len(features) == len(areas)
    return areas, sorted(cadastre.identifiers(features), key=str), file.notes


def saved(path, content):
    path.parent.mkdir(exist_ok=True)
    content = content.encode() if isinstance(content, str) else content
    compress = {".gz": gzip.compress, ".bz2": bz2.compress}.get(path.suffix, bytes)
    path.write_bytes(compress(content))
    return path


def osm_elements(sign=1, inline=False):
    """In the form of Overpass's JSON. The court's outer ring is made of two ways."""
    outer = COURT.exterior.coords
    lines = [HOUSE.exterior.coords, outer[:3], outer[2:], COURT.interiors[0].coords]
    lines += [PARK.exterior.coords] * 2
    tags = [{"building": "yes"}, {}, {}, {}, {"landuse": "grass"}, {"building": "no"}]
    numbers = {xy: sign * k for k, xy in enumerate(dict.fromkeys(chain(*lines)), 1)}
    nodes = [{"type": "node", "id": k, "lon": x, "lat": y} for (x, y), k in numbers.items()]
    ways = []
    for k, (line, own) in enumerate(zip(lines, tags, strict=True), 1):
        way = {"type": "way", "id": k, "tags": own, "nodes": [numbers[xy] for xy in line]}
        ways.append(way | ({"geometry": [{"lon": x, "lat": y} for x, y in line]} if inline else {}))
    members = [
        {"type": "way", "ref": way["id"], "geometry": way.get("geometry")} for way in ways[1:4]
    ]
    tags = {"type": "multipolygon", "building": "school"}
    relation = {"type": "relation", "id": 1, "members": members, "tags": tags}
    cut_off = {"type": "way", "id": 9, "tags": {"building": "yes"}, "nodes": [sign, 777, 778, sign]}
    return [ways[0], relation] if inline else [*nodes, *ways, cut_off, relation]


def as_xml(elements):
    def element(name, fields):
        children = [
            f'<nd lon="{at["lon"]}" lat="{at["lat"]}"/>' for at in fields.get("geometry") or ()
        ]
        children = children or [f'<nd ref="{ref}"/>' for ref in fields.get("nodes", ())]
        children += [element("member", member) for member in fields.get("members", ())]
        children += [f'<tag k="{k}" v="{v}"/>' for k, v in fields.get("tags", {}).items()]
        keys = ("type", "ref") if name == "member" else ("id", "lon", "lat")
        attributes = " ".join(f'{key}="{fields[key]}"' for key in keys if key in fields)
        return f"<{name} {attributes}>{''.join(children)}</{name}>\n"

    body = "".join(element(each["type"], each) for each in elements)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<osm version="0.6">\n{body}</osm>\n'


ELEMENTS = {
    "map.osm": as_xml(osm_elements()),
    "extract.osm.bz2": as_xml(osm_elements()),
    "edited.osm": as_xml(osm_elements(sign=-1)),
    "interpreter": as_xml(osm_elements()[::-1]),
    "geom.xml": as_xml(osm_elements(inline=True)),
    "export.json": json.dumps({"version": 0.6, "elements": osm_elements()[::-1]}),
    "geom.json": json.dumps({"elements": osm_elements(inline=True)}, indent=1),
}


@pytest.mark.parametrize("name", ELEMENTS)
def test_openstreetmaps_elements_in_any_order(tmp_path, name):
    areas, identifiers, notes = areas_by_identifier(saved(tmp_path / name, ELEMENTS[name]))
    assert (areas, identifiers) == ([200, 800], ["relation/1", "way/1"])
    assert notes == (f"{name} is from OpenStreetMap. Only its buildings were used.",)


def test_a_real_pbf_gives_its_buildings_and_is_refused_if_cut_off(shared, tmp_path):
    content = (shared / "sensors/osm-extract/chicago_loop.osm.pbf").read_bytes()
    loop = shapely.box(440_000, 4_630_000, 455_000, 4_645_000)
    path = saved(tmp_path / "loop.osm.pbf", content)
    areas, identifiers, _ = areas_by_identifier(path, loop, "EPSG:32616")
    assert len(set(identifiers)) == 1590  # of the file's 4,668 polygons
    assert {name.split("/")[0] for name in identifiers} == {"way", "relation"}
    assert max(areas) < 200_000
    with pytest.raises(InputError, match="truncated"):
        areas_by_identifier(saved(path, content[:-1000]))


TAGS = {
    "all.gpkg": {"osm_id": [None, "7", None], "osm_way_id": ["5", None, "6"]},
    "turbo.geojson": {"@id": ["way/5", "relation/7", "way/6"]},
    "bare.parquet": {"id": ["way/5", "relation/7", "way/6"]},
    "osmium.geojsonl": {"@id": ["way/5", "relation/7", "way/6"]},
}


@pytest.mark.parametrize("name", TAGS)
def test_a_mixed_export_is_filtered(tmp_path, name):
    fields = TAGS[name] | {"building": ["yes", "school", None]}
    table = geopandas.GeoDataFrame(fields, geometry=[HOUSE, COURT, PARK], crs=4326)
    (table.to_parquet if name.endswith("parquet") else table.to_file)(tmp_path / name)
    areas, identifiers, notes = areas_by_identifier(tmp_path / name)
    assert (areas, identifiers) == ([200, 800], ["relation/7", "way/5"])
    assert "Only its buildings" in notes[0]


def test_a_cadastres_own_attribute_building_filters_nothing(tmp_path):
    table = geopandas.GeoDataFrame({"building": ["A7", None]}, geometry=[HOUSE, COURT], crs=4326)
    table.to_file(tmp_path / "a.gpkg")
    assert areas_by_identifier(tmp_path / "a.gpkg") == ([200, 800], ["1", "2"], ())


def test_of_geofabriks_shapefiles_the_buildings_are_taken(tmp_path):
    (parts := tmp_path / "parts").mkdir()
    for name, kind, shape in (("buildings", "building", HOUSE), ("landuse", "park", PARK)):
        table = geopandas.GeoDataFrame(
            {"osm_id": ["5"], "fclass": [kind]}, geometry=[shape], crs=4326
        )
        table.to_file(parts / f"gis_osm_{name}_a_free_1.shp")
    path = write_zip(tmp_path / "free.shp.zip", {part.name: part for part in parts.iterdir()})
    areas, _, notes = areas_by_identifier(path)
    assert areas == [200]
    assert "gis_osm_buildings_a_free_1" in notes[0]


HEADER = "latitude,longitude,area_in_meters,confidence,geometry,full_plus_code\n"
ROWS = [
    f'{shape.centroid.y},{shape.centroid.x},99.5,0.8,"{shape.wkt}",8FWG+{k}\n'
    for k, shape in enumerate([FAR, HOUSE, shapely.MultiPolygon([COURT])])
]
FEATURES = [
    json.dumps(
        {"type": "Feature", "properties": {"height": -1}, "geometry": shape.__geo_interface__}
    )
    + "\n"
    for shape in (FAR, HOUSE, COURT)
]
CODES = ["8FWG+1", "8FWG+2"]
LINES = {
    "465_buildings.csv": (HEADER + "".join(ROWS), CODES),
    "4651_buildings.csv.gz": ("".join(ROWS), CODES),
    "windows.csv": (
        ("Tile\n\n" + HEADER + "".join(ROWS)).replace("\n", "\r\n").encode("utf-16"),
        CODES,
    ),
    "names.csv": (f'id;name;WKT\na;"Old\nmill";{HOUSE.wkt}\nb;"x\n\ny";{COURT.wkt}\n', ["a", "b"]),
    "part-00001.csv.gz": ("".join(FEATURES), ["2", "3"]),
    "rfc.geojsons": ("".join(f"\x1e{line}" for line in FEATURES), ["2", "3"]),
    "Kenya.geojsonl": ("\n".join(shapely.to_geojson([FAR, HOUSE, COURT])), ["2", "3"]),
    "all.geojson.gz": (
        f'{{"type": "FeatureCollection", "features": [\n{",".join(FEATURES)}]}}',
        ["1", "2"],
    ),
}


@pytest.mark.parametrize("name", LINES)
def test_open_buildings_need_no_options(tmp_path, monkeypatch, name):
    monkeypatch.setattr(line_files, "BATCH_FEATURES", 3)
    content, identifiers = LINES[name]
    assert areas_by_identifier(saved(tmp_path / name, content)) == ([200, 800], identifiers, ())
    assert {path.name for path in tmp_path.iterdir()} == {name, "work"}


@pytest.mark.parametrize("zipped", [False, True])
def test_the_tiles_of_a_download_are_read_together(tmp_path, zipped):
    tiles = [saved(tmp_path / f"tiles/{k}.csv.gz", line) for k, line in enumerate(FEATURES)]
    tiles.append(saved(tmp_path / "tiles/dataset-links.csv", "Location,QuadKey\nKenya,1223\n"))
    path = tmp_path / "tiles"
    if zipped:
        path = write_zip(tmp_path / "tiles.zip", {tile.name: tile for tile in tiles})
    assert areas_by_identifier(path)[0] == [200, 800]


def test_a_table_in_metres_needs_its_crs(tmp_path):
    wkt = shapely.box(X, Y, X + 10, Y + 20).wkt
    with pytest.raises(InputError, match="no coordinate reference system"):
        areas_by_identifier(saved(tmp_path / "a.csv", f"id;geom\n1;{wkt}\n"))
    path = saved(tmp_path / "b.csv", f'id,geom\n1,"SRID=25832;{wkt}"\n')
    assert areas_by_identifier(path)[0] == [200]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", HEADER + "".join(ROWS)[:-40], "line 4: its geometry is cut off"),
        ("a.geojsonl", "".join(FEATURES)[:-40], "line 3: its geometry is cut off"),
        ("a.csv", gzip.compress("".join(FEATURES).encode())[:-20], "truncated"),
        ("points.csv", "latitude,longitude,confidence\n48.7,10.3,0.8\n", "holds no polygons"),
        ("a.osm", ELEMENTS["map.osm"][:-50], "truncated"),
        ("a.osm", as_xml(osm_elements()[-8:]), "no outlines of buildings.*out geom"),
        ("a.osm", "<osm><remark>runtime error: timed out</remark></osm>", "server broke off"),
    ],
    ids=range(7),
)
def test_a_faulty_download_is_named(tmp_path, name, content, message):
    with pytest.raises(InputError, match=message):
        areas_by_identifier(saved(tmp_path / name, content))


@pytest.mark.parametrize("form", ["degrees", "from 0 to 360", "Web Mercator", "lines", "one side"])
def test_footprints_on_both_sides_of_the_antimeridian(tmp_path, form):
    zone = "EPSG:32760"
    seam = MapFrame(zone).from_crs(np.array([180 - 16.8j]), "EPSG:4326")[0]
    offsets = [-3000] if form == "one side" else [-3000, 3000]
    houses = [
        shapely.Point(seam.real + east, seam.imag).buffer(5, cap_style="square") for east in offsets
    ]
    shapes = geopandas.GeoSeries(houses, crs=zone).to_crs(3857 if "Mercator" in form else 4326)
    if "360" in form:
        shapes = shapes.transform(lambda xy: np.c_[xy[:, 0] % 360, xy[:, 1]])
    if form == "lines":
        path = saved(tmp_path / "a.geojsonl", "\n".join(shapely.to_geojson(shapes)))
    else:
        path = write_polygons(tmp_path / "a.gpkg", shapes, shapes.crs)
    area = shapely.Point(seam.real, seam.imag).buffer(10_000)
    assert areas_by_identifier(path, area, zone)[0] == [100] * len(offsets)
