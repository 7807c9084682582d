"""The internal energy of a gridded surface, as weighted squares of finite differences.

The differences are the rows of Fritsch and Düsedau's matrix B. They also make Borkowski's
"flake": his word for the surface that corresponds to a snake, with a tension α that penalises
slope and a rigidity β that penalises curvature (5.1-3).

A difference counts only where it lies wholly on the grid, which leaves the borders free. All are
for a cell size of 1.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from models.terrain.compiled import kernel

Measure = Literal["k4", "k1", "k2", "k3", "k5", "k6"]
POISSON_RATIO = 0.3  # ν of the thin plate K6
BORDER_SHARE = 0.01  # of K4, added to K2 and K3, which leave the borders undetermined

# Rows run southwards. A transposed difference is the one along y.
DX = np.array([[-1.0, 1]])
DXX = np.array([[1.0, -2, 1]])
DXY = np.array([[-1.0, 1], [1, -1]])  # the mixed difference of a mesh
CXY = np.array([[-1.0, 0, 1], [0, 0, 0], [1, 0, -1]]) / 4  # the same, centred on a node
LAPLACIAN = np.array([[0.0, 1, 0], [1, -4, 1], [0, 1, 0]])


@dataclass(frozen=True)
class Term:
    """One term of an energy: `factor` times the sum of a finite difference's squares."""

    difference: np.ndarray  # its coefficients, at most 3 × 3
    factor: float = 1.0

    def apply(self, heights: np.ndarray) -> np.ndarray:
        """B·x: the difference at each place where it fits, indexed by its top-left node."""
        return _differences(heights, np.ascontiguousarray(self.difference))

    def transposed(self, values: np.ndarray) -> np.ndarray:
        """Bᵀ·values: one value for each difference, shared out among its nodes."""
        padded = np.pad(values, [(size - 1, size - 1) for size in self.difference.shape])
        return _differences(padded, self.difference[::-1, ::-1].copy())

    def shape_on(self, shape: tuple[int, ...]) -> tuple[int, int]:
        """Return the shape of `apply`'s result on a grid of this shape."""
        return shape[0] - self.difference.shape[0] + 1, shape[1] - self.difference.shape[1] + 1

    def at_differences(self, field: np.ndarray) -> np.ndarray:
        """Resample a field from the nodes to the centre of each difference."""
        for axis, size in enumerate(self.difference.shape):
            along = np.moveaxis(field, axis, 0)
            if size == 2:
                along = (along[1:] + along[:-1]) / 2
            elif size == 3:
                along = along[1:-1]
            field = np.moveaxis(along, 0, axis)
        return field

    def at_nodes(self, values: np.ndarray) -> np.ndarray:
        """Resample values from the centre of each difference to the nodes."""
        for axis, size in enumerate(self.difference.shape):
            if size == 1:
                continue
            padding = [(0, 0), (0, 0)]
            padding[axis] = (1, 1)
            along = np.moveaxis(np.pad(values, padding, "edge"), axis, 0)
            if size == 2:
                along = (along[1:] + along[:-1]) / 2
            values = np.moveaxis(along, 0, axis)
        return values

    def add_to(self, stencil: np.ndarray, weights: np.ndarray | float) -> None:
        """Add BᵀPB to a normal matrix in stencil form, with one weight or one per difference."""
        shape = self.shape_on((stencil.shape[0], stencil.shape[3]))
        weights = np.broadcast_to(weights * self.factor, shape)
        _add_squares(
            stencil, np.ascontiguousarray(self.difference), np.array(weights, "f8", order="C")
        )


def scaled_terms(terms: list[Term], factor: float) -> list[Term]:
    """Multiply an energy by a factor. Zero leaves no terms."""
    if not factor:
        return []
    return [Term(term.difference, term.factor * factor) for term in terms]


def curvature_terms(measure: Measure = "k4") -> list[Term]:
    """Return one of Fritsch and Düsedau's six curvature measures (their eqs. 1 to 6).

    K4 has the factor 2 on its mixed term, which makes it, K5 and K6 independent of direction.
    """
    k4 = [Term(DXX), Term(DXX.T), Term(DXY, 2)]
    return {
        "k1": k4[:2],
        "k2": [Term(LAPLACIAN), *scaled_terms(k4, BORDER_SHARE)],
        "k3": [Term(LAPLACIAN + 2 * CXY), *scaled_terms(k4, BORDER_SHARE)],
        "k4": k4,
        "k5": [*k4, Term(LAPLACIAN, 0.5)],
        "k6": [*scaled_terms(k4, 1 - POISSON_RATIO), Term(LAPLACIAN, POISSON_RATIO)],
    }[measure]


def tension_terms(alpha: float) -> list[Term]:
    """Return the energy of a membrane, α(z_x² + z_y²)."""
    return scaled_terms([Term(DX), Term(DX.T)], alpha)


def flakes_by_differences(alpha: float, beta: float) -> list[Term]:
    """Return a flake's energy by finite differences, Borkowski's (5.2-11) to (5.2-13)."""
    return tension_terms(alpha) + scaled_terms([Term(DXX), Term(DXX.T), Term(CXY, 2)], beta)


def flakes_by_ritz(alpha: float, beta: float) -> list[Term]:
    """Return a flake's energy by Ritz's method, Borkowski's (5.3-31) to (5.3-34).

    It is α(K⊗M + M⊗K) + β(Q⊗M + M⊗Q + 2K⊗K), where K and Q are the squared first and second
    differences. The mass matrix M is the square of a mean plus 1/12 of that of a difference.
    """
    mean = np.array([[0.5], [0.5]])
    along_x = []
    for across, share in ((mean, 1.0), (DX.T, 1 / 12)):
        along_x += scaled_terms([Term(across @ DX, share)], alpha)
        along_x += scaled_terms([Term(across @ DXX, share)], beta)
    along_y = [Term(term.difference.T, term.factor) for term in along_x]
    return along_x + along_y + scaled_terms([Term(DXY, 2)], beta)


@kernel
def _differences(heights: np.ndarray, difference: np.ndarray) -> np.ndarray:
    rows = heights.shape[0] - difference.shape[0] + 1
    columns = heights.shape[1] - difference.shape[1] + 1
    result = np.zeros((rows, columns))
    for r in range(len(result)):
        for i, j in np.ndindex(difference.shape):
            target = result[r]
            source = heights[r + i, j:]
            factor = difference[i, j]
            for c in range(len(target)):
                target[c] += factor * source[c]
    return result


@kernel
def _add_squares(stencil: np.ndarray, difference: np.ndarray, weights: np.ndarray) -> None:
    for r in range(len(weights)):
        for i, j in np.ndindex(difference.shape):
            for k, m in np.ndindex(difference.shape):
                factor = difference[i, j] * difference[k, m]
                if k >= i and factor != 0:
                    target = stencil[r + i, k - i, 2 + m - j, j:]
                    source = weights[r]
                    for c in range(len(source)):
                        target[c] += factor * source[c]
