"""`catalog.json`: scenes and mosaics as STAC items, with their lineage. Links are relative, so the folder can move."""

import hashlib
import json
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import shapely

from data_catalog.job import MosaicJob
from data_catalog.outcome import Positions
from data_catalog.output_folder import OutputFolder
from data_catalog.publication import Publication
from data_catalog.report.model import MosaicReport
from data_catalog.scenes import RGB, Scene
from data_catalog.store import atomic
from data_catalog.text import printable
from data_catalog.tiles import Band, TileSet
from models.geometry.frame import LONGITUDE_LATITUDE, MapFrame
from models.geometry.grid import as_complex, as_pairs
from models.sensors.sensor import MapSensor

STAC_VERSION = "1.1.0"
CATALOG_FORMAT_VERSION = 1
EXTENSIONS = [
    f"https://stac-extensions.github.io/{name}/schema.json"
    for name in ("projection/v2.0.0", "file/v2.1.0", "raster/v1.1.0", "eo/v1.1.0")
]
Item = dict[str, Any]


def checksum(path: Path) -> str:
    """SHA-256 as a multihash, which is STAC's form. A folder's is that of its files' checksums."""
    if path.is_dir():
        return (
            "1220" + hashlib.sha256("".join(checksum(inner) for inner in sorted(path.iterdir())).encode()).hexdigest()
        )
    with path.open("rb") as file:
        return "1220" + hashlib.file_digest(file, "sha256").hexdigest()


def _item(identifier: str, ground: shapely.Geometry, frame: MapFrame, properties: Item, assets: Item) -> Item:
    outline = ground.simplify(np.sqrt(ground.area) / 1000).segmentize(20_000)
    outline = shapely.transform(outline, lambda xy: as_pairs(frame.to_crs(as_complex(xy), LONGITUDE_LATITUDE)).round(7))
    return {
        "type": "Feature",
        "stac_version": STAC_VERSION,
        "stac_extensions": EXTENSIONS,
        "id": identifier,
        "geometry": shapely.orient_polygons(outline).__geo_interface__,
        "bbox": outline.bounds,
        "properties": {"kachel:format_version": CATALOG_FORMAT_VERSION, **properties},
        "links": [{"rel": rel, "href": "../catalog.json", "type": "application/json"} for rel in ("root", "parent")],
        "assets": assets,
    }


def _projection(crs: str, shape: tuple[int, int], transform: Iterable[float]) -> Item:
    authority = pyproj.CRS(crs).to_authority(min_confidence=90)
    system = {"proj:code": ":".join(authority)} if authority else {"proj:code": None, "proj:wkt2": crs}
    return system | {"proj:shape": shape, "proj:transform": list(transform)[:6]}


def _bands(bands: Sequence[Band], dtype: str, nodata: float | None) -> Item:
    form = {"data_type": dtype} | ({} if nodata is None else {"nodata": "nan" if np.isnan(nodata) else nodata})
    names = [
        {"name": band.description or (band.colour if band.colour in RGB else f"band_{k}")}
        | ({"common_name": band.colour} if band.colour in RGB else {})
        for k, band in enumerate(bands, 1)
    ]
    return {"raster:bands": [form] * len(bands), "eo:bands": names}


def _href(job: MosaicJob, path: Path) -> str:
    """Relative for what moves with the output folder or its workspace."""
    if path in job.origins:
        return job.origins[path]
    moves_along = path.is_relative_to(job.out.root.parent if job.recency else job.out.root)
    return printable(
        Path(os.path.relpath(path, job.out.root / "catalog")).as_posix() if moves_along else path.as_posix()
    )


def _acquired(scene: Scene) -> str:
    return scene.acquired or datetime.fromtimestamp(int(scene.raster.path.stat().st_mtime), UTC).isoformat()


def scene_items(
    positions: Positions, report: MosaicReport, checksums: Mapping[Path, str], status: str | None = None
) -> list[Item]:
    """Their outline is the corrected one, while the asset is the file as it was delivered."""
    job, items = positions.job, []
    for scene, row, ground in zip(job.scenes, report.scenes, positions.outlines, strict=True):
        path, sensor = scene.raster.path, scene.sensor
        asset: Item = {"href": _href(job, path), "roles": ["data"], "file:checksum": checksums[path]}
        if isinstance(sensor, MapSensor):
            transform = [
                getattr(part, axis) for axis in ("real", "imag") for part in (sensor.right, sensor.down, sensor.corner)
            ]
            asset |= _projection(sensor.crs, scene.raster.extent.shape, transform)
        colours = (
            dict(zip((scene.bands.indices[k] for k in scene.bands.colours), RGB, strict=True))
            if len(scene.bands.indices) > 2
            else {}
        )
        asset |= _bands(
            [Band(colours.get(k, "undefined")) for k in sorted(scene.bands.indices)],
            scene.bands.dtype,
            scene.bands.nodata,
        )
        assets = {"image": asset}
        for key, role, mask in (("clouds", "cloud", scene.cloud_mask), ("buildings", "metadata", scene.building_mask)):
            if mask:
                assets[key] = {
                    "href": _href(job, mask.raster.path),
                    "roles": [role],
                    "file:checksum": checksums[mask.raster.path],
                }
        properties = {
            "title": scene.name,
            "datetime": _acquired(scene),
            "gsd": round(scene.pixel, 3),
            "kachel:kind": "scene",
            "kachel:status": status if status and row.status == "placed" else row.status,
            "kachel:datetime_is_file_date": scene.acquired is None,
            "kachel:placement": row.model_dump(exclude={"name", "file", "status"}, exclude_none=True),
        }
        slug = re.sub(r"[^A-Za-z0-9_.-]+", "-", scene.name).strip(".-")[:80] or "scene"
        items.append(_item(f"{slug}-{row.number}-{checksums[path][4:12]}", ground, job.frame, properties, assets))
    return items


def mosaic_item(
    positions: Positions,
    report: MosaicReport,
    publication: Publication,
    checksums: Mapping[Path, str],
    scenes: Sequence[Item],
) -> Item:
    job, extent = positions.job, publication.extent
    used = [item for item in scenes if item["properties"]["kachel:status"] == "placed"]
    times = sorted(item["properties"]["datetime"] for item in used)

    def raster(name: str, kind: TileSet) -> Item:
        place = _projection(kind.crs, extent.shape, kind.transform(extent))
        return {"href": f"../{name}", "roles": ["data"]} | place | _bands(kind.bands, kind.dtype, kind.nodata)

    assets = {
        "mosaic": raster("mosaic.vrt", publication.tile_sets[0]),
        "source": raster("source.vrt", publication.tile_sets[1]),
        "tiepoints": {"href": "../tiepoints.gpkg", "type": "application/geopackage+sqlite3", "roles": ["metadata"]},
        "report": {"href": "../report.html", "type": "text/html", "roles": ["metadata"]},
    }
    properties = {
        "title": "mosaic",
        "datetime": times[-1],
        "start_datetime": times[0],
        "end_datetime": times[-1],
        "created": report.created,
        "gsd": report.pixel_m,
        "eo:cloud_cover": round(100 * report.clouds.after, 2) if report.clouds else 0,
        "kachel:kind": "mosaic",
        "kachel:status": "published",
        "kachel:accuracy": report.accuracy.model_dump(),
        "kachel:parameters": report.parameters,
        "kachel:versions": job.versions,
        "kachel:inputs": [
            {"role": role, "href": _href(job, path), "file:checksum": checksums[path]} for role, path in job.inputs
        ],
    }
    item = _item(
        "mosaic",
        shapely.union_all([scene.ground for scene in positions.scenes]).convex_hull,
        job.frame,
        properties,
        assets,
    )
    item["links"] += [
        {"rel": "derived_from", "href": f"./{scene['id']}.json", "type": "application/geo+json"} for scene in used
    ]
    return item


def write_catalog(out: OutputFolder, items: Sequence[Item], keep_earlier: bool) -> None:
    files = {f"catalog/{item['id']}.json": item for item in items}
    out.claim(files)
    for name, item in files.items():
        text = json.dumps(item, indent=1)
        if not (out.root / name).exists() or (out.root / name).read_text("utf-8") != text:
            with atomic(out.root / name, out.scratch) as temporary:
                temporary.write_text(text, "utf-8")
    earlier = {
        name for name in out.ledger() if keep_earlier and name.startswith("catalog/") and (out.root / name).exists()
    }
    names = sorted(earlier | set(files))
    links = [{"rel": "item", "href": f"./{name}", "type": "application/geo+json"} for name in names]
    catalog = {
        "type": "Catalog",
        "stac_version": STAC_VERSION,
        "id": "kachel",
        "description": "A mosaic by kachel, and the scenes that it was made of.",
        "kachel:format_version": CATALOG_FORMAT_VERSION,
        "links": [{"rel": "root", "href": "./catalog.json", "type": "application/json"}, *links],
    }
    with out.writing("catalog.json") as temporary:
        temporary.write_text(json.dumps(catalog, indent=1), "utf-8")
    out.keep_only(names, among=("catalog/",))
