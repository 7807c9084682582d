"""The stages of the search for rounded edges at one scale. Tiles change no result.

detect (per tile) ─ link ─ refine (per batch of stretches) ─ assemble
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.interpolate import CubicSpline

from models.geometry.outlines import runs_of
from models.lines.breaklines.cells import (
    Cells,
    bounds_in_metres,
    to_cells,
    to_metres,
    window_around,
)
from models.lines.breaklines.corridor import Corridor
from models.lines.breaklines.curvature import MIN_RADIUS
from models.lines.breaklines.finder import Finder, Reader
from models.lines.breaklines.lines import KINDS, BreakLine
from models.lines.breaklines.rough import RoughLine, link_nodes, smooth_stations, stations_along
from models.lines.breaklines.rounded.knots import KNOT, edge_knots, tracks
from models.lines.breaklines.rounded.profiles import HALF_LENGTH, HALF_WIDTH, Profiles
from models.lines.breaklines.scale import Scale
from models.lines.breaklines.snakes import Snake

DETECTION_FACTOR = 3  # on cells so much wider, a rounded edge is a sharp ridge of curvature
# The σ of the edges that one scale finds, in its cells. The patches find sharper ones.
MIN_ROUNDING = 0.9
MAX_ROUNDING = 3.6
MAX_ROUNDING_M = 4.5  # ground that is rounder is a hill or a hollow, and has no edge
SUFFICIENT_ROUNDING_M = 3.2  # no coarser scale follows the one that reaches it
# Wider cells are halved. A profile resolves more than the points do, as it crosses their rows.
MAX_FIRST_CELL_M = 1.4
STIFFNESS = 400.0  # takes the waves of the detection's cells out of a rough line
MAX_TURN = np.radians(40)  # within half a profile's length; a sharper turn is a corner
STRIDE = HALF_LENGTH  # stations between profiles, so that each point lies in two
PROFILES_PER_STRETCH = 16
MIN_PROFILES = 4  # of a line
MIN_DISTINCT_SHARE = 0.7  # of a line's profiles
SMOOTHING = 1.0  # the snake's β for a line's offsets, from profile to profile
KNOT_SIGMA_FLOOR = 0.1  # cells that the true section's other shape adds to a knot's error


@dataclass(frozen=True)
class Stretch:
    """A part of a rough line.

    Attributes:
        line: The index of the rough line.
        first: The number along it of the first profile.
        centres: The indices into `stations` at which the profiles lie.
    """

    line: int
    first: int
    stations: np.ndarray
    centres: np.ndarray
    sign: int


@dataclass(frozen=True)
class RoundedFinder:
    """The search on cells of side `cell`, in metres. `min_bend` is an edge's change of slope."""

    cell: float
    min_bend: float

    @classmethod
    def scales(cls, cell: float, min_bend: float) -> list["RoundedFinder"]:
        """From about the sharp edges' cell on, each with twice the cell of the one before."""
        finders = []
        if cell > MAX_FIRST_CELL_M:
            cell /= 2
        while 2 * MIN_ROUNDING * cell < MAX_ROUNDING_M:
            finders.append(cls(cell, min_bend))
            if MAX_ROUNDING * cell > SUFFICIENT_ROUNDING_M:
                break
            cell *= 2
        return finders

    @property
    def detector(self) -> Finder:
        """Whose `detect` gives the nodes for `link`."""
        return Finder(Scale(DETECTION_FACTOR * self.cell, MIN_RADIUS), self.min_bend, "snake")

    def link(
        self, nodes: np.ndarray, tile_size: int
    ) -> tuple[list[RoughLine], list[list[Stretch]]]:
        """The rough lines through the nodes of all tiles, and their stretches tile by tile."""
        rough = [
            RoughLine(stations, line.sign)
            for line in link_nodes(nodes, self.min_bend)
            for stations in _between_corners(
                to_cells(to_metres(line.stations, self.detector.scale.cell), self.cell)
            )
        ]
        by_tile = defaultdict(list)
        for number, line in enumerate(rough):
            stations = line.stations
            centres = _centres(stations)
            for first in range(0, len(centres), PROFILES_PER_STRETCH):
                own = centres[first : first + PROFILES_PER_STRETCH]
                start = max(own[0] - HALF_LENGTH - 1, 0)
                part = stations[start : own[-1] + HALF_LENGTH + 2]
                middle = part[len(part) // 2] / tile_size
                stretch = Stretch(number, first, part, own - start, line.sign)
                by_tile[middle.imag // 1, middle.real // 1].append(stretch)
        return rough, [by_tile[tile] for tile in sorted(by_tile)]

    def refine(self, read: Reader, batch: list[Stretch]) -> np.ndarray:
        """The `knots.KNOT` records of a batch."""
        stations = np.concatenate([stretch.stations for stretch in batch])
        window = window_around(stations).padded(HALF_WIDTH + 3)
        ground = Cells.of_ground(*read(bounds_in_metres(window, self.cell)), self.cell, window)
        profiles = [Profiles.of(Corridor(each.stations), ground, each.centres) for each in batch]
        lines, numbers, signs = np.array(
            [
                (each.line, each.first + k, each.sign)
                for each in batch
                for k in range(len(each.centres))
            ]
        ).T
        knots = edge_knots(Profiles.concatenated(profiles), signs, self.min_bend)
        knots["line"] = lines[knots["profile"]]
        knots["profile"] = numbers[knots["profile"]]
        return knots

    def assemble(self, rough: Sequence[RoughLine], refined: list[np.ndarray]) -> list[BreakLine]:
        """The break lines, from the rough lines and the knots of all batches."""
        knots = np.concatenate([np.empty(0, KNOT), *refined])
        knots = knots[np.argsort(knots["line"], kind="stable")]
        return [
            self._as_line(rough[track["line"][0]], track)
            for of_line in np.split(knots, np.flatnonzero(np.diff(knots["line"])) + 1)
            for track in tracks(of_line)
            if self._is_rounded_edge(track)
        ]

    def _is_rounded_edge(self, track: np.ndarray) -> bool:
        max_rounding = min(MAX_ROUNDING, MAX_ROUNDING_M / self.cell)
        return bool(
            len(track) >= MIN_PROFILES
            and MIN_ROUNDING < np.median(track["rounding"]) < max_rounding
            and np.median(track["bend"]) >= self.min_bend
            and track["is_distinct"].mean() >= MIN_DISTINCT_SHARE
        )

    def _as_line(self, rough: RoughLine, track: np.ndarray) -> BreakLine:
        centres = _centres(rough.stations)[track["profile"]]
        sigmas = np.hypot(track["sigma_plan"], KNOT_SIGMA_FLOOR).astype("float64")
        weights = (np.median(sigmas) / sigmas) ** 2
        offsets = Snake(len(track), 0, SMOOTHING, weights)(weights * track["offset"])
        stations = np.arange(centres[0], centres[-1] + 1)
        normals = 1j * Corridor(rough.stations).tangents[stations]
        positions = rough.stations[stations] + normals * np.interp(stations, centres, offsets)
        heights = CubicSpline(centres, track["height"], bc_type="natural")(stations)
        return BreakLine(
            positions=to_metres(positions, self.cell),
            heights=heights * self.cell,
            kind=KINDS[rough.sign, False],
            sigma_plan=float(np.sqrt(np.mean(sigmas**2)) * self.cell),
            sigma_height=float(np.sqrt(np.mean(track["sigma_height"] ** 2)) * self.cell),
            bend=float(np.median(track["bend"])),
            step=np.nan,
            closure=np.nan,
            rounding=float(np.median(track["rounding"]) * self.cell),
        )


def _between_corners(vertices: np.ndarray) -> list[np.ndarray]:
    """The smoothed stations of a line, without the corners, at which a profile would be smeared."""
    stations = stations_along(vertices)
    bearings = np.unwrap(np.angle(np.gradient(stations)))
    turns = ndimage.morphological_gradient(bearings, HALF_LENGTH + 1, mode="nearest")
    runs = runs_of(turns < MAX_TURN)
    return [
        smooth_stations(stations[start:stop], STIFFNESS)
        for start, stop in runs
        if stop - start > (MIN_PROFILES - 2) * STRIDE + 1
    ]


def _centres(stations: np.ndarray) -> np.ndarray:
    """The indices of the stations that have a profile. The first and the last do."""
    last = len(stations) - 1
    return np.rint(np.linspace(0, last, -(-last // STRIDE) + 1)).astype(int)
