"""From what users name as scenes (files, folders, addresses and STAC items) to raster files."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path, PurePosixPath
from urllib.parse import unquote, urljoin, urlsplit
from urllib.request import url2pathname

import rasterio

from data_catalog.masks import is_mask
from data_catalog.options import is_remote, without_secrets
from data_catalog.rasters import SUFFIXES
from data_catalog.remote import Downloads
from data_catalog.text import printable, read_text
from models.errors import InputError

MOST_SCENES = 10_000
RPC_ENDINGS = (".rpb", "_rpc.txt", ".geom", "_rpc.xml")
STAMP_IN_NAME = re.compile(r"(?<!\d)((?:19|20)\d\d)-?(\d\d)-?(\d\d)(?:[T_ -]?(\d\d)[-:]?(\d\d)[-:]?(\d\d))?(?!\d)")


@dataclass(frozen=True)
class Source:
    path: Path
    name: str | None = None  # these three come from a STAC item
    acquired: datetime | None = None
    cloud_mask: Path | None = None


def find_scenes(locations: Sequence[str], out: Path, downloads: Downloads) -> list[Source]:
    """Files as given, and the rasters in folders, less masks, hidden files and our own output. Each comes once."""
    found: dict[Path, Source] = {}
    for location in map(str, locations):
        path = downloads.local(location)
        if path.is_dir():
            sources = _scenes_in(path, out, downloads)
        elif path.suffix.lower() in (".json", ".geojson") or (is_remote(location) and is_item(path)):
            sources = [_from_item(path, location, downloads)]
        else:
            sources = [Source(path)]
        if not sources:
            raise InputError(location, "this folder holds no scenes", "Name a folder of .tif files, or the files.")
        found |= {s.path.resolve(): s for s in sources if s.name or s.path.resolve() not in found}
    # A shell's *.tif brings the masks along.
    scenes = [source for source in found.values() if not is_mask(source.path)] or list(found.values())
    if len(scenes) > MOST_SCENES:
        raise InputError(locations[0], f"these are over {MOST_SCENES:,} scenes", "Make several mosaics of them.")
    return scenes


def _scenes_in(folder: Path, out: Path, downloads: Downloads) -> list[Source]:
    ours = {"mosaic.vrt", "source.vrt", "tiles", "source", "catalog"} if (folder / ".kachel").is_dir() else set()
    try:
        entries = sorted(path for path in folder.iterdir() if path.name not in ours and not path.name.startswith("."))
    except OSError as error:
        raise InputError(
            folder, f"it cannot be listed ({error.strerror})", "Name a folder that you may read."
        ) from None
    items = [
        _from_item(path, str(path), downloads) for path in entries if path.suffix.lower() == ".json" and is_item(path)
    ]
    described = {path.resolve() for item in items for path in (item.path, item.cloud_mask) if path}
    files = [path for path in entries if path.suffix.lower() in SUFFIXES and not path.is_dir() and not is_mask(path)]
    inner = [path for path in entries if path.is_dir() and not path.is_symlink() and path.resolve() != out.resolve()]
    plain = [*map(Source, files), *(source for subfolder in inner for source in _scenes_in(subfolder, out, downloads))]
    return items + [source for source in plain if source.path.resolve() not in described]


def _load_item(path: Path) -> dict | None:
    try:
        item = json.loads(read_text(path))
        assets_are_sound = all(isinstance(asset["href"], str) for asset in item["assets"].values())
        return item if item["type"] == "Feature" and "stac_version" in item and assets_are_sound else None
    except (InputError, ValueError, KeyError, TypeError, AttributeError):
        return None


def is_item(path: Path) -> bool:
    return _load_item(path) is not None


def _asset_locations(item: dict, location: str) -> dict[str, str]:
    def resolved(href: str) -> str:
        if is_remote(location):
            # An item from elsewhere has no say over this machine's files.
            if not is_remote(href) and urlsplit(href).scheme:
                raise InputError(
                    without_secrets(location), "it names a local file", "Download the item and its assets."
                )
            scheme = urlsplit(location).scheme  # urljoin knows https, but not s3
            return (
                href if is_remote(href) else scheme + urljoin("https" + location[len(scheme) :], href)[len("https") :]
            )
        if href.startswith("file:"):
            return url2pathname(urlsplit(href).path)
        beside = Path(location).parent
        return href if is_remote(href) else str(beside / (href if (beside / href).exists() else unquote(href)))

    return {key: resolved(asset["href"]) for key, asset in item["assets"].items()}


def local_assets(path: Path) -> list[Path]:
    """The files on this machine that a STAC item names."""
    item = _load_item(path)
    return [Path(place) for place in _asset_locations(item, str(path)).values() if not is_remote(place)] if item else []


def _from_item(path: Path, location: str, downloads: Downloads) -> Source:
    item, shown = _load_item(path), without_secrets(location)
    if item is None:
        read_text(path)  # which names the cause if the file is missing
        raise InputError(shown, "it is not a STAC item", "Give an item with assets, or the raster itself.")
    places = _asset_locations(item, location)
    names = {key: PurePosixPath(urlsplit(place).path if is_remote(place) else place) for key, place in places.items()}
    roles = {key: set(asset.get("roles") or []) for key, asset in item["assets"].items()}
    rasters = [
        key for key in places if names[key].suffix.lower() in SUFFIXES or "tiff" in str(item["assets"][key].get("type"))
    ]
    masks = [
        key for key in rasters if roles[key] & {"cloud", "cloud-mask"} or "udm2" in f"{key} {names[key].name}".lower()
    ]
    pictures = [
        key
        for key in rasters
        if key not in masks and not roles[key] & {"thumbnail", "overview", "metadata"} and not is_mask(Path(names[key]))
    ]
    for preferred in ("data", "visual"):
        if len(pictures) > 1:
            pictures = [key for key in pictures if preferred in roles[key] | {key}] or pictures
    if len(pictures) != 1:
        cause = f"it has several pictures: {', '.join(pictures)}" if pictures else "none of its assets is a picture"
        raise InputError(shown, cause, "Name the one raster that holds all bands.")
    picture = downloads.local(places[pictures[0]])
    for key, name in names.items():
        if name.name.lower().endswith(RPC_ENDINGS) and is_remote(places[pictures[0]]):
            downloads.local(places[key], beside=picture)
    properties = item.get("properties") or {}
    stamp = properties.get("datetime") or properties.get("start_datetime")
    try:
        acquired = _in_utc(datetime.fromisoformat(stamp)) if stamp else None
    except (ValueError, TypeError):
        raise InputError(shown, f"its datetime {stamp!r} is not like 2026-03-01T10:15:00Z", "Correct it.") from None
    return Source(
        picture,
        printable(str(item.get("id") or path.stem)),
        acquired,
        downloads.local(places[masks[0]]) if masks else None,
    )


def _in_utc(moment: datetime) -> datetime:
    return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)


def acquisition_time(source: Source) -> datetime | None:
    """From its STAC item, the sensor's metadata, its name, or the TIFF's own date, which may be that of processing."""
    if source.acquired:
        return source.acquired
    with rasterio.open(source.path) as dataset:
        tags = {key.upper(): value for key, value in (dataset.tags() | dataset.tags(ns="IMAGERY")).items()}
    stated = [
        tags.get(key, "") for key in ("ACQUISITIONDATETIME", "ACQUISITION_DATETIME", "ACQUISITION_TIME", "ACQUIRED")
    ]
    in_name = ["{}-{}-{}T{}:{}:{}".format(*match.groups("00")) for match in STAMP_IN_NAME.finditer(source.path.stem)]
    for text in (*stated, *in_name, re.sub(r"^(\d+):(\d+):", r"\1-\2-", tags.get("TIFFTAG_DATETIME", ""))):
        try:
            return _in_utc(datetime.fromisoformat(text))
        except ValueError:
            continue
    return None
