"""Co-registering each source to the better ones, in plan and in height, and weighting it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from data_catalog.cache.fingerprints import fingerprint
from data_catalog.cache.point_store import PointStore
from data_catalog.readers.heights.sources import HeightSource
from data_catalog.writers.output_folder import OutputFolder
from infra.workers import parallel_map
from models.errors import InputError
from models.geometry.grid import Grid, bounds_of
from models.terrain.alignment.datum import transfer_datum, undeclared_surface
from models.terrain.alignment.reference import estimate_warp, on_stable_ground, warp_square_side
from models.terrain.alignment.relation import HeightRelation, height_relation
from models.terrain.alignment.shift import Overlap, PlanShift, estimate_plan_shift
from models.terrain.alignment.warp import Warp
from models.terrain.points import Role, concatenate_points
from models.terrain.weighting import relative
from models.terrain.weighting.weighing import WEIGHT_FACTORS, SourceAccuracy, best_weight_factor
from tasks.step import step
from tasks.terrain.comparison import WINDOW_CELLS, Comparison
from tasks.terrain.sources import AlignedSource, datum_source
from tasks.terrain.stores import sample_windows

ALIGN_VERSION = 2
CROSS_VALIDATION_WINDOWS = 4  # each is solved once for every factor that is tried
# The robust estimators cope with a smaller share of changed ground, which saves a second pass.
MIN_CHANGED_SHARE = 0.05
MIN_FILTERED_SHARE = 0.15  # low, since the ground filter keeps much of a closed canopy


@dataclass(frozen=True)
class SuspectedSurface:
    """A raster, by its number, and some positions at which it stands far above another source."""

    number: int
    xy: np.ndarray

    def is_confirmed_by(self, filtered: PointStore) -> bool:
        """Whether the ground filter finds objects there. If not, the ground itself has changed."""
        reach = filtered.spacing
        windows = [filtered.within(bounds_of(np.array([xy]), reach)) for xy in self.xy]
        roles = concatenate_points(windows)["role"]
        return bool(np.sum(roles != Role.GROUND) >= MIN_FILTERED_SHARE * len(roles))


@step("Align and weight the sources")
def align_sources(
    ranked: Sequence[AlignedSource],
    inputs: Mapping[int, HeightSource],
    cell: float,
    align: bool,
    out: OutputFolder,
) -> tuple[list[AlignedSource], SuspectedSurface | None]:
    """Compare each source with all better ones together, and bring all into one datum.

    Args:
        ranked: From `screen_sources`.
        inputs: The same as the user gave them, by their numbers.
        cell: Of the terrain model, in metres.
        align: Estimate shifts and warps. Otherwise the sources are only checked and weighted.
        out: Where the work is kept.

    Returns:
        The sources from the best, and None. Or, as soon as a raster that was taken for terrain
        seems to be a surface, no sources and that raster: it must be filtered first.

    Raises:
        InputError: Two sources differ by a unit of height, or by more than any datum.
    """
    best = ranked[0]
    best_input = inputs[best.number]
    aligned = [best]
    for source in ranked[1:]:
        given = inputs[source.number]
        estimate_accuracy = given.accuracy is None
        better_keys = [other.key for other in aligned]
        key = fingerprint(ALIGN_VERSION, source.key, better_keys, cell, align, estimate_accuracy)
        comparison = Comparison(source, tuple(aligned), cell)
        compute = partial(_coregister, comparison, align, estimate_accuracy)
        estimate = out.cached("alignment", key, compute)
        if estimate is None:
            aligned.append(replace(source, is_isolated=True))
            continue

        relation, plan, warp, accuracy = estimate
        _check_comparable(relation, given, best_input)
        surface = undeclared_surface(
            relation, _is_assumed_bare(given), _is_assumed_bare(best_input)
        )
        if surface:
            number = source.number if surface == "source" else best.number
            return [], SuspectedSurface(number, relation.objects)
        aligned.append(replace(source, plan=plan, warp=warp, accuracy=accuracy, is_aligned=align))

    first = datum_source(aligned)
    if first is not best:
        aligned = transfer_datum(aligned, first, first.ground_sample())
    return aligned, None


def _is_assumed_bare(source: HeightSource) -> bool:
    return bool(source.pixel) and source.kind is None


def _check_comparable(relation: HeightRelation, source: HeightSource, best: HeightSource) -> None:
    if relation.scale != 1:
        larger, smaller = (source, best) if relation.scale > 1 else (best, source)
        path = larger.files[0].path
        cause = (
            f"its heights are 3.28 times those of {smaller.name}, "
            "so one of the two is in the wrong unit"
        )
        raise InputError(path, cause, f"If it is in feet, add --height-unit {path.name}=ft.")
    if not relation.is_comparable:
        cause = (
            f"its heights differ from those of {best.name} by "
            f"{relation.offset:,.0f} m, more than any datum does"
        )
        cure = "Check its CRS, and its unit with --height-unit."
        raise InputError(source.files[0].path, cause, cure)


def _coregister(
    comparison: Comparison, align: bool, estimate_accuracy: bool
) -> tuple[HeightRelation, PlanShift, Warp, SourceAccuracy] | None:
    """None if the source overlaps none of the better ones."""
    overlaps = comparison.sample_overlaps()
    if not overlaps:
        return None
    relation = height_relation(overlaps)
    source = comparison.source
    if relation.is_comparable and align:
        source = _shifted_and_warped(comparison, overlaps)
        changed = source.warp.changed
        if changed and changed.share >= MIN_CHANGED_SHARE:
            spacing = source.statistics.spacing
            stable = on_stable_ground(overlaps, source.plan.shift, source.warp, spacing)
            source = _shifted_and_warped(comparison, stable)
            comparison = replace(comparison, changed=source.warp.changed)
            overlaps = on_stable_ground(overlaps, source.plan.shift, source.warp, spacing)
    accuracy = source.accuracy
    if relation.is_comparable and estimate_accuracy:
        accuracy = _estimate_accuracy(replace(comparison, source=source), overlaps)
    return relation, source.plan, source.warp, accuracy


def _shifted_and_warped(comparison: Comparison, overlaps: Sequence[Overlap]) -> AlignedSource:
    plan = estimate_plan_shift(overlaps, comparison.coarser_spacing)
    source = replace(comparison.source, plan=plan)
    return replace(source, warp=_measure_warp(replace(comparison, source=source)))


def _measure_warp(comparison: Comparison) -> Warp:
    blocks = comparison.shared_blocks(2 * WINDOW_CELLS)
    side = warp_square_side(comparison.coarser_spacing, blocks)
    calls = [partial(comparison.height_offsets, block, side) for block in blocks]
    offsets = concatenate_points(parallel_map("Measuring the warp", calls))
    return estimate_warp(offsets, side, comparison.source.screened.bounds)


def _estimate_accuracy(comparison: Comparison, overlaps: Sequence[Overlap]) -> SourceAccuracy:
    source = comparison.source
    candidates = relative.candidate_accuracies(source, overlaps, comparison.better[0].statistics)
    if candidates is None:
        return source.accuracy
    _, central, _ = candidates

    def points_in(block: Grid) -> np.ndarray:
        reference = comparison.reference_points(block)
        return relative.joint_points(reference, comparison.source_points(block), central.deviation)

    blocks = comparison.shared_blocks(WINDOW_CELLS)
    windows = sample_windows(blocks, points_in, CROSS_VALIDATION_WINDOWS)
    if not windows:
        return central
    samples = [relative.joint_sample(points, comparison.cell) for points in windows]
    curvature = comparison.curvature_sigma
    calls = [
        partial(relative.cross_validation_errors, samples, curvature, factor)
        for factor in WEIGHT_FACTORS
    ]
    factor = best_weight_factor(parallel_map("Weighting the sources", calls))
    spacing = source.statistics.spacing
    return relative.final_accuracy(
        candidates, factor, samples, curvature, spacing, comparison.reference_spacing
    )
