"""The layer of break lines."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import shapely

from data_catalog.writers.lines.package import write_lines
from models.geometry.frame import MapFrame
from models.lines.breaklines.lines import BreakLine

LAYER = "breaklines"
NUMERIC_FIELDS = "sigma_plan", "sigma_height", "length", "bend", "step", "closure", "rounding"


def write_breaklines(path: Path, lines: Sequence[BreakLine], frame: MapFrame) -> np.ndarray:
    """Writes a GeoPackage, and returns the lines as shapes in the frame's metres.

    Heights and attributes are in metres under any CRS.
    """
    shapes = np.array([shapely.LineString(line.vertices) for line in lines], object)
    columns = {"kind": np.array([line.kind for line in lines], object)}
    for name in NUMERIC_FIELDS:
        columns[name] = np.array([getattr(line, name) for line in lines], float).round(4)
    write_lines(
        path, LAYER, shapes, columns, frame, with_heights=True, metadata={"HEIGHT_UNIT": "metre"}
    )
    return shapes
