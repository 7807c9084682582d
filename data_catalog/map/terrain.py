"""The layers of a terrain model."""

from functools import partial
from pathlib import Path

import numpy as np
import pyogrio
import pyproj
from PIL import ImageColor

from data_catalog.jobs.terrain_layout import CATEGORIES
from data_catalog.map import features
from data_catalog.map.colours import Ramp, picture
from data_catalog.map.layers import FeatureLayer, Legend, ProductMap, Row, TileLayer
from data_catalog.map.rasters import MapRaster
from data_catalog.map.records import read_report
from data_catalog.readers.text.text import printable
from data_catalog.reports.terrain.pictures import RAMP_TOP_QUANTILE
from data_catalog.reports.terrain.result import TerrainReport
from models.errors import InputError
from models.geometry.grid import Grid
from models.terrain.hillshade import exaggeration_for, hillshade

RASTERS = {
    "dtm": "Terrain height",
    "uncertainty": "Uncertainty",
    "dsm": "Surface height",
    "chm": "Canopy height",
}
COLOUR_MAPS = {"dtm": "ylorbr", "uncertainty": "viridis", "chm": "greens"}
OPACITY = 170  # of 255. The hillshade is to be seen through the colours
# These are written only for some inputs, and not by earlier releases.
CLASS_RASTERS = {"water": "Water", "forest": "Forest mask", "errors": "Error mask"}
TITLES = RASTERS | CLASS_RASTERS | {"change": "Change"}
CLASS_COLOURS = {"water": ("#0072b2", "#56b4e9"), "forest": ("#009e73",), "errors": ("#d55e00",)}
LINE_LAYERS = ("breaklines", "channels")


def open_terrain(folder: Path) -> ProductMap:
    """The map of the terrain model in `folder`, with any lines of kachel's that lie there."""
    report = read_report(folder, TerrainReport)
    rasters = {name: MapRaster(folder, f"{name}.vrt", "average") for name in RASTERS}
    terrain = rasters["dtm"]
    if not rasters["dsm"].read(terrain.overview).count():  # the sources showed only bare ground
        del rasters["dsm"], rasters["chm"]
    metres_per_unit = report.pixel_m / terrain.extent.pixel
    overview = terrain.overview
    exaggeration = exaggeration_for(_metres(terrain, overview), overview.pixel * metres_per_unit)

    def shaded(raster: MapRaster, grid: Grid) -> np.ndarray:
        heights = _metres(raster, grid.padded(1))  # the slope at a tile's edge needs its neighbour
        brightness = hillshade(heights, grid.pixel * metres_per_unit, exaggeration)[1:-1, 1:-1]
        return picture(brightness, np.isfinite(brightness))

    legend = Legend(remark=f"The relief is exaggerated {exaggeration:.1f} times.")
    layers: dict[str, TileLayer | FeatureLayer] = {
        "hillshade": TileLayer("Terrain", "base", partial(shaded, terrain), legend, max_zoom=0),
    }
    for name, raster in rasters.items():
        if name == "dsm":
            layers[name] = TileLayer("Surface", "swipe", partial(shaded, raster), max_zoom=0)
        else:
            layers[name] = _coloured_layer(name, raster)
    if (folder / "change.vrt").exists():
        rasters["change"] = MapRaster(folder, "change.vrt", "average")
        layers["change"] = _change_layer(rasters["change"])
    classes = {
        name: MapRaster(folder, f"{name}.vrt", "nearest")
        for name in CLASS_RASTERS
        if (folder / f"{name}.vrt").exists()
    }
    layers |= {name: _class_layer(name, raster) for name, raster in classes.items()}
    lines, notes = _lines(folder, terrain)
    for number, stored in enumerate(lines, 1):
        layers[f"lines-{number}"] = features.line_layer(stored)

    def values_at(position: complex) -> list[Row]:
        rows = []
        for name, raster in rasters.items():
            value = _metres(raster, raster.pixel_at(position)).item()
            rows.append((TITLES[name], f"{value:.3f} m" if np.isfinite(value) else "none"))
        for name, raster in classes.items():
            found = raster.values_at(position).compressed()
            rows.append((TITLES[name], CATEGORIES[name][int(found[0])] if found.size else "none"))
        return rows

    return ProductMap(terrain, report.pixel_m, layers, values_at, lambda: notes)


def _metres(raster: MapRaster, grid: Grid) -> np.ndarray:
    return raster.read(grid)[0].filled(np.nan)


def _coloured_layer(name: str, raster: MapRaster) -> TileLayer:
    values = raster.read(raster.overview).compressed()
    low = 0.0
    high = float(np.quantile(values, RAMP_TOP_QUANTILE)) if values.size else 0.0
    if name == "dtm" and values.size:
        low = float(np.quantile(values, 1 - RAMP_TOP_QUANTILE))
    ramp = Ramp(COLOUR_MAPS[name], low, high, OPACITY)
    remark = "One standard deviation." if name == "uncertainty" else ""
    digits = 3 if name == "uncertainty" else 1
    legend = ramp.legend(f"{low:.{digits}f} m", f"{high:.{digits}f} m", remark)
    return TileLayer(
        RASTERS[name], "overlay", lambda grid: ramp.draw(_metres(raster, grid)), legend, max_zoom=0
    )


def _change_layer(raster: MapRaster) -> TileLayer:
    sizes = abs(raster.read(raster.overview).compressed())
    top = float(np.quantile(sizes[sizes > 0], RAMP_TOP_QUANTILE)) if sizes.any() else 1.0
    ramp = Ramp("rdbu", -top, top, OPACITY)
    legend = ramp.legend(f"{-top:.2f} m", f"{top:+.2f} m", "The terrain less a poorer source.")

    def draw(grid: Grid) -> np.ndarray:
        change = _metres(raster, grid)
        return ramp.draw(np.where(change == 0, np.nan, change))

    return TileLayer(TITLES["change"], "overlay", draw, legend, max_zoom=0)


def _class_layer(name: str, raster: MapRaster) -> TileLayer:
    """Class 0 is left transparent."""
    colours = CLASS_COLOURS[name]
    table = np.zeros((256, 4), "uint8")
    table[1 : len(colours) + 1] = [(*ImageColor.getrgb(colour), OPACITY) for colour in colours]

    def draw(grid: Grid) -> np.ndarray:
        return np.moveaxis(table[raster.read(grid)[0].filled(0).astype("uint8")], -1, 0)

    legend = Legend(colours, CATEGORIES[name][1:])
    return TileLayer(TITLES[name], "overlay", draw, legend, max_zoom=0)


def _lines(folder: Path, terrain: MapRaster) -> tuple[list[features.StoredLayer], list[str]]:
    """The layers of lines that kachel wrote into the folder, and notes on those left out."""
    lines = []
    notes = []
    for path in sorted(folder.glob("*.gpkg")):
        try:
            stored = features.StoredLayer.all_in(folder, path.name)
        except InputError as error:
            notes.append(printable(f"{path.name} cannot be shown: {error.args[1]}."))
            continue
        for layer in (stored[name] for name in LINE_LAYERS if name in stored):
            info = pyogrio.read_info(features.read_only(path), layer=layer.name)
            if "KACHEL_FORMAT_VERSION" not in (info["dataset_metadata"] or {}):
                continue
            if _is_same_crs(info["crs"], terrain.dataset.crs):
                lines.append(layer)
            else:
                notes.append(printable(f"{path.name} cannot be shown: it has another CRS."))
    return lines, notes


def _is_same_crs(one: object, other: object) -> bool:
    if not one or not other:
        return not one and not other
    return pyproj.CRS(one).to_2d().equals(pyproj.CRS(other).to_2d(), ignore_axis_order=True)
