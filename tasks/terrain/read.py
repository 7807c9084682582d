"""Reading a source's files into a store of points in metres."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from data_catalog.cache.fingerprints import fingerprint
from data_catalog.cache.point_store import PointStore, write_batch
from data_catalog.readers.heights import assumptions
from data_catalog.readers.heights.roles import POINT_NUMBER_BITS, Reading
from data_catalog.readers.heights.sources import HeightSource
from data_catalog.readers.heights.text_cloud import TextCloud
from data_catalog.writers.output_folder import OutputFolder
from models.errors import InputError
from models.terrain.inputs.tally import Tally
from models.terrain.points import Batch, Role
from tasks.step import resumable_map, step

READ_VERSION = 5
STEP = "heights"


@step("Read heights")
def read_heights(
    source: HeightSource,
    out: OutputFolder,
    use_classes: bool = True,
    notes: list[str] | None = None,
    keeps_sea: bool = False,
) -> PointStore:
    """Store a source's points in the job's frame, with positions and heights in metres.

    Where the points contradict what was assumed of them, they are read again.

    Args:
        source: A raster counts as ground unless it is known to be a surface.
        out: The folder that keeps the work.
        use_classes: If not, no point is taken to be ground, since all are to be filtered.
        notes: Receives a sentence for all that was assumed or left out.
        keeps_sea: Whether a sea at 0 stays, unlike other fill values.

    Raises:
        InputError: No point has any of the ground classes that the user named.
    """
    if not use_classes:
        source = replace(source, kind="surface", ground_classes=())
    found: list[str] = []
    readings = assumptions.first_readings(source)
    store, tallies = _read(source, out, readings)

    def revise(revised: list[Reading]) -> None:
        nonlocal readings, store, tallies
        if revised != readings:
            readings = revised
            store, tallies = _read(source, out, readings)

    if store.count:
        revise(assumptions.with_fills(source, readings, store, keeps_sea, found))
        revise(assumptions.with_returns(readings, tallies, found))
        revise(assumptions.with_classes(source, readings, tallies, found))
        if use_classes:
            revise(assumptions.with_kind(source, readings, tallies, store, found))
    if notes is not None:
        notes += [note for note in found if note not in notes]
    return store


def has_heights(store: PointStore) -> bool:
    """Whether any point is not noise. Only reading shows that a raster is nodata throughout."""
    return store.count > store.only(Role.NOISE, Role.WATER_OVER_BED).count


def no_heights(source: HeightSource) -> InputError:
    """The error for a source that fails `has_heights`."""
    cause = "it holds no heights, only nodata or noise"
    first = source.files[0]
    cure = "Give another source."
    if isinstance(first, TextCloud):
        column = first.names.index("z") + 1
        cure = f"Column {column} was read as the height. Check its heading, and --height-unit."
    return InputError(first.path, cause, cure)


def is_as_read(store: PointStore) -> bool:
    """Whether this store comes from `read_heights`, and so has not been filtered."""
    return store.folder.name.startswith(STEP)


def split_index(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each point that was read, the number of its file and its own number in that file."""
    return points["index"] >> POINT_NUMBER_BITS, points["index"] & (2**POINT_NUMBER_BITS - 1)


def _read(
    source: HeightSource, out: OutputFolder, readings: Sequence[Reading]
) -> tuple[PointStore, list[Tally]]:
    """The store of these readings, and the counts of each."""
    beds = assumptions.bed_classes(source)
    folder = out.work(STEP, fingerprint(READ_VERSION, readings, beds))
    calls = []
    file_numbers = []
    for reading in readings:
        for part in range(reading.file.part_count):
            name = f"{reading.number}-{part}"
            calls.append((folder / name, partial(_write_part, folder, name, reading, part, beds)))
            file_numbers.append(reading.number)
    parts = resumable_map(f"Reading {source.name}", calls)

    tallies: list[list[Tally]] = [[] for _ in readings]
    for number, (_, tally) in zip(file_numbers, parts, strict=True):
        tallies[number].append(tally)
    store = PointStore.made(folder, lambda: [batches for batches, _ in parts])
    return store, [Tally.total(own) for own in tallies]


def _write_part(
    folder: Path, name: str, reading: Reading, part: int, beds: tuple[int, ...]
) -> tuple[list[Batch], Tally]:
    batches = []
    tallies = []
    for number, (points, tally) in enumerate(reading.points(part, beds)):
        batches += write_batch(folder, f"{name}/{number}", points)
        tallies.append(tally)
    return batches, Tally.total(tallies)
