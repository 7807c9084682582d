"""Lines against reference lines, and pixels against a mask (Schmidt 2017, section 5.4)."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components

TOUCHING_M = 0.01  # lines that come this near are connected
MOST_SAMPLES = 1_000_000


@dataclass(frozen=True)
class Score:
    """Shares from 0 to 1, and distances in metres. None where there is nothing to measure."""

    completeness: float
    correctness: float
    quality: float
    rms_m: float | None = None
    mean_m: float | None = None
    connectivity: float | None = None  # of pairs of matched places that the reference connects, those the lines do
    topological_correctness: float | None = None  # the converse


def quality(completeness: float, correctness: float) -> float:
    """Equation 5.3."""
    both = completeness * correctness
    return both / (completeness + correctness - both) if both else 0.0


def score_lines(lines: np.ndarray, reference: np.ndarray, buffer: float) -> Score:
    """Both are shapely lines in metres. A place is matched if the other set passes within `buffer` of it."""
    lines, reference = single_lines(lines), single_lines(reference)
    if not len(lines) or not len(reference):
        return Score(0.0, 0.0, 0.0)
    step = max(buffer / 2, (shapely.length(lines).sum() + shapely.length(reference).sum()) / MOST_SAMPLES)
    ours, theirs = _Pieces.of(lines, step), _Pieces.of(reference, step)
    found, partners, _ = theirs.match(ours, buffer)
    right, counterparts, distances = ours.match(theirs, buffer)
    if not len(found) or not len(right):
        return Score(0.0, 0.0, 0.0)
    completeness = float(theirs.lengths[found].sum() / theirs.lengths.sum())
    correctness = float(ours.lengths[right].sum() / ours.lengths.sum())
    return Score(
        completeness,
        correctness,
        quality(completeness, correctness),
        float(np.sqrt(np.average(distances**2, weights=ours.lengths[right]))),
        float(np.average(distances, weights=ours.lengths[right])),
        _pairs_kept(theirs.networks[found], ours.networks[partners], theirs.lengths[found]),
        _pairs_kept(ours.networks[right], theirs.networks[counterparts], ours.lengths[right]),
    )


def score_pixels(both: int, found: int, wanted: int) -> Score:
    """Equations 5.5 and 5.6, from the numbers of pixels in the result, in the mask, and in both."""
    completeness, correctness = both / max(wanted, 1), both / max(found, 1)
    return Score(completeness, correctness, quality(completeness, correctness))


def single_lines(shapes: np.ndarray) -> np.ndarray:
    """The plain lines among any shapes, in plan, without those of no length."""
    parts = shapely.get_parts(shapely.get_parts(np.asarray(shapes, object)))
    is_line = np.isin(shapely.get_type_id(parts), [shapely.GeometryType.LINESTRING, shapely.GeometryType.LINEARRING])
    return shapely.force_2d(parts[is_line & (shapely.length(parts) > 0)])


def label_networks(lines: np.ndarray, reach: float = TOUCHING_M) -> np.ndarray:
    """A number for each line, the same for those that are connected."""
    first, second = shapely.STRtree(lines).query(lines, "dwithin", reach)
    touching = sparse.coo_array((np.ones(len(first), bool), (first, second)), (len(lines), len(lines)))
    return connected_components(touching, directed=False)[1]


@dataclass(frozen=True)
class _Pieces:
    """Lines cut into short straight pieces, each of which is judged at its middle."""

    ends: np.ndarray  # piece, end, xy
    lengths: np.ndarray
    networks: np.ndarray

    @classmethod
    def of(cls, lines: np.ndarray, step: float) -> "_Pieces":
        corners, line = shapely.get_coordinates(shapely.segmentize(lines, step), return_index=True)
        lengths = np.hypot(*np.diff(corners, axis=0).T)
        real = (line[1:] == line[:-1]) & (lengths > 0)
        ends = np.stack([corners[:-1], corners[1:]], 1)
        return cls(ends[real], lengths[real], label_networks(lines)[line[1:][real]])

    def match(self, other: "_Pieces", buffer: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The matched pieces, their nearest pieces in `other`, and the distances."""
        (matched, nearest), distances = shapely.STRtree(shapely.linestrings(other.ends)).query_nearest(
            shapely.points(self.ends.mean(1)), max_distance=buffer, return_distance=True, all_matches=False
        )
        return matched, nearest, distances


def _pairs_kept(own: np.ndarray, other: np.ndarray, lengths: np.ndarray) -> float:
    """Over all pairs of places with the same `own` label, the share that also have the same `other` label."""
    both = np.unique(own.astype("int64") * (int(other.max()) + 1) + other, return_inverse=True)[1]
    return float((np.bincount(both, lengths) ** 2).sum() / (np.bincount(own, lengths) ** 2).sum())
