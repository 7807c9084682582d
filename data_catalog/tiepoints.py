"""`tiepoints.gpkg`: the adjustment, for a surveyor to inspect in a GIS."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import geopandas
import numpy as np
import shapely
from pyogrio.errors import DataLayerError, DataSourceError

from data_catalog.outcome import Positions
from data_catalog.report.model import MosaicReport
from models.geometry.grid import as_pairs
from models.matching.disagreements import KINDS, Disagreements
from models.membrane.least_squares import REJECTED_BELOW

TIEPOINTS_FORMAT_VERSION = 1
Part = tuple[str, np.ndarray, dict[str, Any]]  # layer, geometries, attributes


def write_tiepoints(
    path: Path, positions: Positions, report: MosaicReport, disagreements: Disagreements | None
) -> None:
    """One scene at a time, so that memory does not grow with their number."""
    frame, started = positions.job.frame, set[str]()
    for layer, shapes, columns in _parts(positions, report, disagreements):
        in_crs = shapely.transform(shapes, lambda xy: xy / frame.metres_per_unit)
        table = geopandas.GeoDataFrame(columns, geometry=in_crs, crs=frame.crs, index=range(len(shapes)))
        kind = "Polygon" if layer in ("mesh", "scenes") else "Point"
        metadata = None if started else {"KACHEL_FORMAT_VERSION": str(TIEPOINTS_FORMAT_VERSION)}
        try:
            table.to_file(
                path, layer=layer, append=layer in started, geometry_type=kind, dataset_metadata=metadata, VERSION="1.2"
            )
        except (DataSourceError, DataLayerError) as error:
            raise OSError(None, str(error), str(path)) from error
        started.add(layer)


def _east_north(name: str, vectors: np.ndarray) -> dict[str, np.ndarray]:
    return {f"{name}_east_m": vectors.real, f"{name}_north_m": np.where(np.isnan(vectors), np.nan, vectors.imag)}


def _points(places: np.ndarray) -> np.ndarray:
    return shapely.points(as_pairs(places))


def _parts(positions: Positions, report: MosaicReport, disagreements: Disagreements | None) -> Iterator[Part]:
    for scene in positions.scenes:
        name, placement = scene.scene.name, scene.placement
        if fit := positions.fits.get(scene.number):
            columns = {
                "scene": name,
                **_east_north("shift", fit.ties.shifts),
                **_east_north("residual", fit.residuals),
                **_east_north("withheld", fit.withheld),
                "sigma_m": fit.ties.sigmas,
                "weight": fit.trust,
                "outlier": fit.trust < REJECTED_BELOW,
            }
            yield "ties", _points(fit.ties.targets), columns
            columns = {
                "scene": name,
                **_east_north("shift", placement.targets - placement.starts),
                "expected_error_m": fit.node_errors,
            }
            if positions.job.options.free_net:
                free = np.full(len(placement.targets), np.nan) if fit.free_residuals is None else fit.free_residuals
                columns |= _east_north("free_net", free)
            yield "nodes", _points(placement.targets), columns
            yield "mesh", shapely.polygons(as_pairs(placement.targets[placement.triangles])), {"scene": name}
    for link in positions.links:
        first, second = positions.scenes[link.first], positions.scenes[link.second]
        here, there = first.placement.to_target(link.ties.starts), second.placement.to_target(link.ties.targets)
        columns = {"scene": first.scene.name, "other_scene": second.scene.name, **_east_north("residual", there - here)}
        yield "links", _points(here), columns
    fields = "name", "number", "status", "reason", "placed_by", "weak"
    yield (
        "scenes",
        np.array(positions.outlines),
        {field: [getattr(row, field) for row in report.scenes] for field in fields},
    )
    if disagreements:
        yield (
            "disagreements",
            _points(disagreements.places),
            {"kind": np.array(KINDS)[disagreements.kinds], "area_m2": disagreements.areas},
        )
