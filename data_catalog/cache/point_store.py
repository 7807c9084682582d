"""Points on disk, from which any window is read without the rest.

A store is a folder of batches. Each batch is sorted into square buckets, and has an index that
says where each bucket starts.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import product
from pathlib import Path

import numpy as np

from data_catalog.cache.store import load_array, read_array, save_array
from data_catalog.cache.values import cached
from models.geometry.grid import Bounds, Grid, bounds_of
from models.terrain.points import (
    Batch,
    Role,
    cell_keys,
    concatenate_points,
    inside,
    select,
    spacing_of,
)

BUCKETS_PER_BATCH = 1024  # more would fit a window more tightly, and lengthen the index
MAX_SAMPLED_BATCHES = 64  # bounds the files that a sample opens
# The spacing is the median over some windows around sampled points.
SPACING_SAMPLE_POINTS = 5000
SPACING_WINDOWS = 15
SPACING_WINDOW_RADIUS = 40  # in spacings


def write_batch(folder: Path, name: str, points: np.ndarray) -> list[Batch]:
    """Save an array of `POINT` in a store's folder. Returns its record, or none for no points."""
    if not len(points):
        return []
    west, south, east, north = map(float, bounds_of(points["xy"]))
    area = (east - west + 1) * (north - south + 1)
    min_side = max(np.sqrt(area / BUCKETS_PER_BATCH), 1)
    bucket_side = float(2.0 ** np.ceil(np.log2(min_side)))

    keys = cell_keys(points["xy"], bucket_side)
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.diff(keys[order], prepend=keys.min() - 1))
    save_array(folder / f"{name}.npy", select(points, order))
    save_array(folder / f"{name}.buckets.npy", np.stack([keys[order[starts]], starts]))
    role_counts = np.bincount(points["role"], minlength=max(Role) + 1).tolist()
    return [Batch(name, len(points), (west, south, east, north), bucket_side, role_counts)]


@lru_cache(maxsize=32)
def _read_listing(folder: Path, modified_ns: int) -> tuple[list[Batch], np.ndarray]:
    """The batches and their bounds, shape (n, 4). The time only keeps the cache up to date."""
    batches: list[Batch] = cached(folder, list)
    return batches, np.array([batch.bounds for batch in batches]).reshape(-1, 4)


@dataclass(frozen=True)
class PointStore:
    """A finished store. Positions and bounds are in metres, and points are arrays of `POINT`.

    Attributes:
        folder: Its name holds the fingerprint of the content, and its cached value lists the
            batches.
        role: If given, points of other roles are passed over. It may be several.
    """

    folder: Path
    role: Role | tuple[Role, ...] | None = None

    @classmethod
    def made(cls, folder: Path, write: Callable[[], Iterable[list[Batch]]]) -> "PointStore":
        """The store of the batches that `write` saves in the folder."""
        cached(folder, lambda: [batch for batches in write() for batch in batches])
        return cls(folder)

    @classmethod
    def joined(
        cls, folder: Path, parts: Iterable[tuple["PointStore", list[Batch]]]
    ) -> "PointStore":
        """A store that lists batches of others, which lie beside its folder. No point is copied."""
        renamed = [
            [replace(batch, name=f"../{store.folder.name}/{batch.name}") for batch in batches]
            for store, batches in parts
        ]
        return cls.made(folder, lambda: renamed)

    def only(self, role: Role, *others: Role) -> "PointStore":
        """The same store, restricted to these roles."""
        return PointStore(self.folder, (role, *others) if others else role)

    @property
    def batches(self) -> list[Batch]:
        """The records of all batches, whatever their roles."""
        return self._listing()[0]

    @property
    def count(self) -> int:
        """The number of points."""
        return self._count_in(self.batches)

    @property
    def bounds(self) -> Bounds:
        """Around the points of all roles."""
        boxes = self._listing()[1]
        west, south = boxes[:, :2].min(axis=0).tolist()
        east, north = boxes[:, 2:].max(axis=0).tolist()
        return west, south, east, north

    @cached_property
    def spacing(self) -> float:
        """The typical distance between points where there are any, to three digits."""
        xy = self.sample(SPACING_SAMPLE_POINTS)["xy"]
        spacing = spacing_of(xy)
        if len(xy) < self.count:
            radius = SPACING_WINDOW_RADIUS * spacing * np.sqrt(len(xy) / self.count)
            centres = xy[:: len(xy) // SPACING_WINDOWS + 1]
            windows = [self.within(bounds_of(np.array([centre]), radius)) for centre in centres]
            spacing = float(np.median([spacing_of(window["xy"]) for window in windows]))
        return float(f"{spacing:.3g}")

    def each_batch(self) -> Iterator[np.ndarray]:
        """All points, one batch at a time."""
        for batch in self.batches:
            yield self._of_role(read_array(self.folder / f"{batch.name}.npy"))

    def points_of(self, batch: Batch) -> np.ndarray:
        """A batch's points of all roles, read-only and mapped into memory."""
        return load_array(self.folder / f"{batch.name}.npy")

    def within(self, bounds: Bounds) -> np.ndarray:
        """The points in these bounds, in the source's own order however they are stored."""
        west, south, east, north = bounds
        batches, boxes = self._listing()
        touches = (boxes[:, 0] <= east) & (boxes[:, 2] >= west)
        touches &= (boxes[:, 1] <= north) & (boxes[:, 3] >= south)
        parts = []
        for index in np.flatnonzero(touches):
            nearby = self._read_buckets(batches[index], bounds)
            parts.append(self._of_role(select(nearby, inside(nearby["xy"], bounds))))
        points = concatenate_points(parts)
        return select(points, np.argsort(points["index"], kind="stable"))

    def blocks(self, pixel: float, size: int, margin: float = 0.0) -> list[Grid]:
        """The blocks of the global tiling that may have points of any role within `margin`.

        Each has `size` × `size` cells of `pixel` metres. They come row by row.
        """
        block_side = pixel * size
        positions: set[tuple[int, int]] = set()
        for batch in self.batches:
            # Coordinates run east and south here, like columns and rows. See `cell_keys`.
            keys = read_array(self.folder / f"{batch.name}.buckets.npy")[0]
            bucket_columns = (keys & (2**32 - 1)) - 2**31
            bucket_rows = keys >> 32
            corners = np.stack([bucket_columns, bucket_rows], axis=1) * batch.bucket
            west, south, east, north = batch.bounds
            low = np.maximum(corners, [west, -north]) - margin
            high = np.minimum(corners + batch.bucket * (1 - 1e-9), [east, -south]) + margin
            spans = np.unique(np.hstack([low, high]) // block_side, axis=0).astype(int)
            for left, top, right, bottom in spans.tolist():
                positions.update(product(range(top, bottom + 1), range(left, right + 1)))
        return [
            Grid(pixel, column * size, row * size, size, size) for row, column in sorted(positions)
        ]

    def sample(self, count: int) -> np.ndarray:
        """About `count` points from all over the store, and always the same ones."""
        batches = self.batches[:: len(self.batches) // MAX_SAMPLED_BATCHES + 1]
        total = max(self._count_in(batches), 1)
        random = np.random.default_rng(0)
        parts = []
        for batch in batches:
            wanted = min(batch.count, math.ceil(count * batch.count / total))
            drawn = np.sort(random.choice(batch.count, wanted, replace=False))
            parts.append(self._of_role(self.points_of(batch).take(drawn)))
        return concatenate_points(parts)

    def _listing(self) -> tuple[list[Batch], np.ndarray]:
        return _read_listing(self.folder, self.folder.stat().st_mtime_ns)

    def _count_in(self, batches: Iterable[Batch]) -> int:
        if self.role is None:
            return sum(batch.count for batch in batches)
        return sum(batch.roles[role] for batch in batches for role in np.atleast_1d(self.role))

    def _of_role(self, points: np.ndarray) -> np.ndarray:
        if self.role is None:
            return points
        return select(points, np.isin(points["role"], self.role, kind="sort"))

    def _read_buckets(self, batch: Batch, bounds: Bounds) -> np.ndarray:
        """The points of the buckets that touch the bounds. Each row of buckets is one slice."""
        west, south = np.maximum(bounds[:2], batch.bounds[:2])
        east, north = np.minimum(bounds[2:], batch.bounds[2:])
        rows = np.arange(-north // batch.bucket, -south // batch.bucket + 1)
        row_centres = -1j * (rows + 0.5) * batch.bucket
        west_keys = cell_keys(west + row_centres, batch.bucket)
        east_keys = cell_keys(east + row_centres, batch.bucket)

        keys, starts = read_array(self.folder / f"{batch.name}.buckets.npy")
        starts = np.append(starts, batch.count)
        row_starts = starts[np.searchsorted(keys, west_keys)]
        row_ends = starts[np.searchsorted(keys, east_keys, "right")]
        points = self.points_of(batch)
        return concatenate_points(
            [points[start:end] for start, end in zip(row_starts, row_ends, strict=True)]
        )
