"""Filtering only those tiles of a source that have no ground class."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import shapely

from data_catalog.cache.fingerprints import fingerprint
from data_catalog.cache.point_store import PointStore
from data_catalog.writers.output_folder import OutputFolder
from models.terrain.inputs.classes import lacks_ground
from models.terrain.points import Batch, Role, select
from tasks.terrain.read import split_index
from tasks.terrain.stores import fill_store

UNCLASSIFIED_VERSION = 1
MARGIN_M = 100  # of the classified tiles, so that the filter sees a roof on a tile's edge whole


def filter_unclassified(
    store: PointStore, out: OutputFolder, filter_store: Callable[[PointStore], PointStore]
) -> PointStore:
    """A store from `read_heights`, with the roles of `filter_store` in tiles that lack ground."""
    by_file: dict[int, list[Batch]] = {}
    for batch in store.batches:
        file_number = int(split_index(store.points_of(batch)[:1])[0][0])
        by_file.setdefault(file_number, []).append(batch)
    lacking = [
        number
        for number, batches in by_file.items()
        if lacks_ground(np.sum([batch.roles for batch in batches], axis=0))
    ]
    if not lacking:
        return store
    if len(lacking) == len(by_file):
        return filter_store(store)

    own = [batch for number in lacking for batch in by_file.pop(number)]
    classified = [batch for batches in by_file.values() for batch in batches]
    boxes = shapely.box(*np.transpose([batch.bounds for batch in own]))
    area = shapely.union_all(shapely.buffer(boxes, MARGIN_M, join_style="mitre"))
    near = [batch for batch in classified if area.intersects(shapely.box(*batch.bounds))]

    key = fingerprint(UNCLASSIFIED_VERSION, store.folder.name)
    margin = fill_store(
        "Reading around the unclassified tiles",
        out.work("margin", key),
        lambda: [partial(_points_in, store, batch, area) for batch in near],
    )
    to_filter = [(store, own), (margin, margin.batches)]
    filtered = filter_store(PointStore.joined(out.work("unclassified", key), to_filter))

    key = fingerprint(UNCLASSIFIED_VERSION, filtered.folder.name)
    tiles = fill_store(
        "Keeping the filtered tiles",
        out.work("filtered", key),
        lambda: [partial(_points_from, filtered, batch, lacking) for batch in filtered.batches],
    )
    parts = [(store, classified), (tiles, tiles.batches)]
    return PointStore.joined(out.work("classified", key), parts)


def _points_in(store: PointStore, batch: Batch, area: shapely.Geometry) -> Iterator[np.ndarray]:
    points = store.points_of(batch)
    points = select(points, shapely.contains_xy(area, points["xy"].real, points["xy"].imag))
    points["role"][points["role"] == Role.ABOVE] = Role.UNKNOWN  # or a roof would be a void
    yield points


def _points_from(store: PointStore, batch: Batch, files: list[int]) -> Iterator[np.ndarray]:
    points = store.points_of(batch)
    yield select(points, np.isin(split_index(points)[0], files))
