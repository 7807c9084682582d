"""The few lines with which each command ends."""

from typing import TYPE_CHECKING

from data_catalog.report.model import Errors, MosaicResult

if TYPE_CHECKING:
    from flows.simulate import Simulation
    from tasks.train import Training

MOST_LISTED = 10


def _rmse(errors: Errors) -> str:
    return f"{errors.rmse_m:,.2f} m ({errors.rmse_px:,.2f} px)"


def of_mosaic(result: MosaicResult, checked: str = "Check points") -> str:
    accuracy, checks = result.accuracy, result.checkpoints
    remarks = [f"  {scene.name} was refused: {scene.reason}" for scene in result.scenes if scene.reason]
    remarks += [
        f"  {scene.name} is weaker: about {scene.expected_error_m:.1f} m, by {scene.placed_by}"
        for scene in result.scenes
        if scene.weak
    ]
    lines = [f"Placed {len(result.placed)} of {len(result.scenes)} scenes.", *remarks[:MOST_LISTED]]
    if len(remarks) > MOST_LISTED:
        lines.append(f"  and {len(remarks) - MOST_LISTED} more in the report")
    if accuracy.rmse_m is not None:
        lines.append(
            f"Estimated RMSE: {_rmse(accuracy)}, from {accuracy.ties:,} ties. Before: {_rmse(accuracy.before)}."
        )
    if checks:
        lines.append(
            f"{checked}: RMSE {_rmse(checks.before)} before, {_rmse(checks)} after, at {len(checks.points)} points."
        )
    if result.clouds and result.clouds.before >= 0.005:
        lines.append(
            f"Cloud and shadow: {result.clouds.before:.0%} of the scenes, {result.clouds.after:.0%} of the mosaic."
        )
    lines += [f"Note: {note}" for note in result.notes[:MOST_LISTED]]
    if result.mosaic:
        lines.append(f"Mosaic: {result.mosaic}")
    return "\n".join([*lines, f"Report: {result.report}"])


def of_demo(result: MosaicResult) -> str:
    return "This town is synthetic, so its truth is known. Real imagery is harder.\n" + of_mosaic(result, "True error")


def of_simulation(simulation: "Simulation") -> str:
    lines = [
        f"Wrote {len(simulation.scenes)} strips to {simulation.scenes[0].parent}",
        f"Check points: {simulation.checkpoints}",
    ]
    hint = "Add --footprints to see what accuracy kachel reaches on them."
    return "\n".join([*lines, of_mosaic(simulation.result, "True error") if simulation.result else hint])


def of_training(training: "Training") -> str:
    lines = [f"Wrote {training.detector}. Use it with kachel mosaic --detector."]
    if not training.after:
        return lines[0] + "\nNo withheld place has enough buildings to judge it by. Give more pictures."
    lines += [
        "On withheld places, in pixels of 4 m, old → new:",
        f"{'place':<30}{'ties':>14}{'bias':>16}{'scatter':>16}",
    ]
    before = {old.place: (old.ties, f"{abs(old.bias):.2f}", f"{old.scatter:.2f}") for old in training.before}
    for new in training.after:
        pairs = zip(before.get(new.place, "–––"), (new.ties, f"{abs(new.bias):.2f}", f"{new.scatter:.2f}"), strict=True)
        ties, bias, scatter = (f"{old} → {now}" for old, now in pairs)
        lines.append(f"{new.place:<30}{ties:>14}{bias:>16}{scatter:>16}")
    return "\n".join(lines)
