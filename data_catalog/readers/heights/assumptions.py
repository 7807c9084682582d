"""What is assumed of a height source before it is read, and what its points then show."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from data_catalog.cache.point_store import PointStore
from data_catalog.readers.heights.height_raster import HeightRaster
from data_catalog.readers.heights.las import LasFile
from data_catalog.readers.heights.roles import Reading
from data_catalog.readers.heights.sources import HeightSource
from data_catalog.readers.heights.text_cloud import TextCloud
from data_catalog.readers.text.text import listed
from models.errors import InputError
from models.terrain.inputs import classes
from models.terrain.inputs.fill_values import Fill, find_fills, is_fill
from models.terrain.inputs.surveyed import MAX_SURVEYED_POINTS, is_surveyed_ground
from models.terrain.inputs.tally import Tally
from models.terrain.points import Role, concatenate_points, select

FILL_SAMPLE_POINTS = 50_000  # enough to meet a fill of a ten-thousandth of the points
# The German, English, French and Czech abbreviations for a terrain model, as words of a name.
TERRAIN_NAME = re.compile(r"(?<![a-z])(dgm|dtm|mnt|dmr)(?![a-z])", re.IGNORECASE)


def first_readings(source: HeightSource) -> list[Reading]:
    """How each file is read, by what the user says and by the LAS specification."""
    readings = []
    for number, file in enumerate(source.files):
        ground = source.ground_classes
        if ground is None:
            ground = classes.specified_ground(isinstance(file, LasFile) and file.is_legacy)
        is_bare = source.kind == "terrain" or (source.kind is None and bool(file.pixel_sides))
        file = replace(file, fills=_stated_fills(source))
        readings.append(
            Reading(file, number, source.frame, is_bare, ground, classes.WATER_SURFACES)
        )
    return readings


def bed_classes(source: HeightSource) -> tuple[int, ...]:
    """The classes that may be ground under water."""
    on_land = (classes.GROUND, classes.WATER, *classes.DOUBTFUL_GROUND)
    named = source.ground_classes or (classes.BED,)
    return tuple(number for number in named if number not in on_land)


def with_fills(
    source: HeightSource,
    readings: Sequence[Reading],
    store: PointStore,
    keeps_sea: bool,
    notes: list[str],
) -> list[Reading]:
    """The readings with the fill values that the points in `store` show.

    With `keeps_sea`, a level of 0 that the land runs down to is no fill.
    """
    if source.nodata is not None:
        return list(readings)
    sample = store.sample(FILL_SAMPLE_POINTS)
    sample = select(sample, sample["role"] < Role.NOISE)  # a class of water or noise explains it
    fills = _found_fills(source, sample["xy"], sample["z"], keeps_sea, notes)
    return [replace(reading, file=replace(reading.file, fills=fills)) for reading in readings]


def with_raster_fills(
    source: HeightSource, rasters: Sequence[HeightRaster], notes: list[str]
) -> tuple[HeightRaster, ...]:
    """A source's rasters with their fill values, for a step that reads no points. A sea stays."""
    fills = _stated_fills(source)
    if source.nodata is None:
        samples = [raster.sample(FILL_SAMPLE_POINTS // len(rasters)) for raster in rasters]
        xy = rasters[0].in_frame(np.concatenate([xy for xy, _ in samples]), source.frame)
        z = np.concatenate([z for _, z in samples]).astype("f4")
        fills = _found_fills(source, xy, z, True, notes)
    return tuple(replace(raster, fills=fills) for raster in rasters)


def _stated_fills(source: HeightSource) -> tuple[Fill, ...]:
    return tuple(Fill(value, is_stepped=True) for value in source.nodata or ())


def _found_fills(
    source: HeightSource, xy: np.ndarray, z: np.ndarray, keeps_sea: bool, notes: list[str]
) -> tuple[Fill, ...]:
    unit = source.files[0].metres_per_height
    found = find_fills(xy, z, unit, is_grid=bool(source.pixel))
    fills = tuple(fill for fill in found if fill.is_stepped or not keeps_sea)
    for fill in fills:
        share = np.mean(is_fill(z.astype("f8") / unit, (fill,)))
        amount = f"{100 * share:.0f} %" if share >= 0.01 else "under 1 %"
        meaning = "a fill value" if fill.is_stepped else "a sea or a fill value"
        notes.append(
            f"In {source.name}, {amount} of the heights are exactly {fill.value:.7g}. That was "
            f"taken as {meaning}, and left out as nodata. --nodata none keeps it."
        )
    return fills


def with_classes(
    source: HeightSource, readings: Sequence[Reading], tallies: Sequence[Tally], notes: list[str]
) -> list[Reading]:
    """The readings with the meaning that the points give to their classes.

    Raises:
        InputError: No point has any of the classes that the user named.
    """
    total = Tally.total(tallies)
    present = set(np.flatnonzero(total.classes).tolist())
    named = source.ground_classes
    if not present or named == ():
        return list(readings)
    if named and present.isdisjoint(named):
        cause = f"none of its points has class {_numbers(named)}"
        cure = f"Give --ground-classes some of its classes ({_numbers(present)}), or none."
        raise InputError(source.files[0].path, cause, cure)
    has_terrain = total.roles[[Role.GROUND, Role.WATER, Role.WATER_OVER_BED]].any()
    if total.roles[Role.ABOVE] and not has_terrain and not classes.lacks_ground(total.roles):
        notes.append(
            f"None of the classes of {source.name} ({_numbers(present)}) is ground, so they were "
            "passed over. --ground-classes names others."
        )
        return [replace(reading, ground_classes=()) for reading in readings]

    has_bed = not present.isdisjoint(bed_classes(source))
    water = classes.water_over_bed(has_bed, total.probes)
    revised = []
    for reading in readings:
        ground = named or classes.confirmed_ground(reading.ground_classes, total.probes)
        # A change in classes that do not occur would only have the files read again.
        if present & (set(ground) ^ set(reading.ground_classes)):
            reading = replace(reading, ground_classes=ground)
        if present & (set(water) ^ set(reading.water_over_bed)):
            reading = replace(reading, water_over_bed=water)
        revised.append(reading)

    taken = present & {number for reading in revised for number in reading.ground_classes}
    doubted = present & set(classes.DOUBTFUL_GROUND) - taken
    if not named and (taken - {classes.GROUND} or doubted):
        others = f", but not {_numbers(doubted)}" if doubted else ""
        notes.append(
            f"The ground of {source.name} was taken to be class {_numbers(taken)}{others}. "
            "--ground-classes names others."
        )
    if present & set(water) - taken:
        notes.append(f"Under the water of {source.name}, the terrain follows the bed.")
    return revised


def with_returns(
    readings: Sequence[Reading], tallies: Sequence[Tally], notes: list[str]
) -> list[Reading]:
    """The readings, without trust in return numbers that cannot be true."""
    revised = [
        replace(reading, trusts_returns=not tally.has_useless_returns)
        for reading, tally in zip(readings, tallies, strict=True)
    ]
    if names := [reading.file.path.name for reading in revised if not reading.trusts_returns]:
        notes.append(
            f"Hardly a point of {listed(names)} is a last return, so the return numbers were "
            "passed over."
        )
    return revised


def with_kind(
    source: HeightSource,
    readings: Sequence[Reading],
    tallies: Sequence[Tally],
    store: PointStore,
    notes: list[str],
) -> list[Reading]:
    """The readings, as bare ground if a cloud without classes is that. Notes what gets filtered."""
    total = Tally.total(tallies)
    unclassified = [
        reading.file.path.name
        for reading, tally in zip(readings, tallies, strict=True)
        if classes.lacks_ground(tally.roles)
    ]
    if source.ground_classes is not None and not total.classes.any():
        notes.append(f"--ground-classes has no effect on {source.name}, which has no classes.")
    if unclassified and total.roles[Role.GROUND] and len(unclassified) < len(readings):
        notes.append(f"Among classified tiles, kachel filtered {listed(unclassified)} by itself.")
    elif source.kind == "surface" and total.roles[Role.GROUND] and not unclassified:
        notes.append(
            f"{source.name} has a ground class, which was used. --ground-classes none has it "
            "filtered instead."
        )
    elif source.kind is None and source.pixel and isinstance(source.files[0], TextCloud):
        notes.append(
            f"{source.name} is a grid of {source.pixel:.3g} m, so it was read as a raster of bare "
            "ground. --kind surface has it filtered."
        )
    elif source.kind is None and unclassified and source.ground_classes is None:
        if reason := _sign_of_bare_ground(source, total, store):
            notes.append(
                f"{source.name} {reason}, so all its points were taken as ground. "
                "--kind surface has them filtered."
            )
            return [replace(reading, is_bare=True) for reading in readings]
        notes.append(
            f"{source.name} has no ground class, so it was filtered. "
            "--kind terrain keeps all its points."
        )
    return list(readings)


def _sign_of_bare_ground(source: HeightSource, total: Tally, store: PointStore) -> str | None:
    """Why a cloud without classes holds only ground, as the end of a sentence about it."""
    first = source.files[0]
    if isinstance(first, TextCloud) and first.columns.is_depth:
        return "holds soundings"
    if isinstance(first, TextCloud) and TERRAIN_NAME.search(first.path.stem):
        return "is named like a terrain model"
    is_scan = total.has_several_returns or total.roles[Role.ABOVE]
    if not is_scan and _looks_surveyed(source, store.only(Role.UNKNOWN)):
        return "looks like a list of surveyed points"
    return None


def is_surveyed_list(source: HeightSource, classified: PointStore) -> bool:
    """Whether a source is a text of ground points that were chosen to describe the relief."""
    is_list = isinstance(source.files[0], TextCloud) and not source.pixel
    is_bare = source.kind != "surface" and classified.only(Role.GROUND).count == classified.count
    return is_list and is_bare and _looks_surveyed(source, classified)


def _looks_surveyed(source: HeightSource, store: PointStore) -> bool:
    if store.count > MAX_SURVEYED_POINTS:
        return False
    first = source.files[0]
    is_labelled = isinstance(first, TextCloud) and first.columns.is_labelled
    points = concatenate_points(list(store.each_batch()))
    return is_surveyed_ground(points["xy"], points["z"], is_labelled)


def _numbers(numbers: Sequence[int] | set[int]) -> str:
    return ", ".join(map(str, sorted(numbers)))
