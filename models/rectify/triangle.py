"""The `triangle` rectifier, equations (19)–(24): barycentric weights in the adjusted triangle."""

import math

import numba
import numpy as np

from models.geometry.grid import Grid
from models.membrane.mesh import Mesh
from models.membrane.placement import Placement


def by_triangle(placement: Placement, grid: Grid) -> np.ndarray:
    return scan(placement.target_mesh, placement.starts, grid)[0]


def scan(mesh: Mesh, values: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Node values interpolated at each pixel centre, and the triangle that holds it. NaN and −1 beyond the mesh."""
    result = np.full(grid.shape, np.nan, "complex128")
    holders = np.full(grid.shape, -1, "int32")
    # Global pixel coordinates, so that the arithmetic for a pixel is the same in every tile.
    nodes = mesh.nodes.conj() / grid.pixel - (0.5 + 0.5j)
    triangles = np.require(mesh.triangles, "int64", ["C", "W"])
    _scan(
        nodes, triangles, np.require(values, "complex128", ["C", "W"]), int(grid.column), int(grid.row), result, holders
    )
    return result, holders


@numba.njit(nogil=True, cache=True)
def _scan(
    nodes: np.ndarray,
    triangles: np.ndarray,
    values: np.ndarray,
    left: int,
    top: int,
    result: np.ndarray,
    holders: np.ndarray,
) -> None:
    rows, columns = result.shape
    slack = 1e-9  # so that rounding leaves no pixel on an edge to neither triangle
    for t in range(len(triangles)):
        i, j, k = triangles[t, 0], triangles[t, 1], triangles[t, 2]
        a, b, c = nodes[i], nodes[j], nodes[k]
        first_row = max(math.floor(min(a.imag, b.imag, c.imag)), top)
        last_row = min(math.ceil(max(a.imag, b.imag, c.imag)), top + rows - 1)
        first_column = max(math.floor(min(a.real, b.real, c.real)), left)
        last_column = min(math.ceil(max(a.real, b.real, c.real)), left + columns - 1)
        ab, ac = b - a, c - a
        area = ab.real * ac.imag - ab.imag * ac.real
        if first_column > last_column or area == 0:
            continue
        ab, ac = ab / area, ac / area
        to_b, to_c = values[j] - values[i], values[k] - values[i]
        for row in range(first_row, last_row + 1):
            y = row - a.imag
            for column in range(first_column, last_column + 1):
                x = column - a.real
                weight_b, weight_c = x * ac.imag - y * ac.real, y * ab.real - x * ab.imag
                if weight_b >= -slack and weight_c >= -slack and weight_b + weight_c <= 1 + slack:
                    result[row - top, column - left] = values[i] + weight_b * to_b + weight_c * to_c
                    holders[row - top, column - left] = t
