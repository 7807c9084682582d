"""The steps that write what users open."""

from data_catalog.footprints import Cadastre
from data_catalog.outcome import Composition, Positions
from data_catalog.output_folder import OutputFolder
from data_catalog.report.model import MosaicReport
from data_catalog.report.page import draw_figures, render_page
from data_catalog.report.summary import summarise
from data_catalog.tiepoints import write_tiepoints
from infra import progress
from tasks.rectify import Tiles
from tasks.step import step


@step("Publish")
def publish_mosaic(
    positions: Positions, composition: Composition, tiles: Tiles, cadastre: Cadastre | None
) -> MosaicReport:
    out, tile_sets = positions.job.out, (tiles.recipe.mosaic, tiles.recipe.sources)
    names = [tile_set.name(tile) for tile_set in tile_sets for tile in tiles.grids]
    with progress.step("Publishing"):
        report = summarise(positions, composition)
        # All that may run out of disk comes before the first published file changes.
        with (
            out.writing("mosaic.vrt") as mosaic,
            out.writing("source.vrt") as sources,
            out.writing("tiepoints.gpkg") as tiepoints,
        ):
            write_tiepoints(tiepoints, positions, report, composition.disagreements)
            for path, tile_set in zip((mosaic, sources), tile_sets, strict=True):
                path.write_text(tile_set.vrt(tiles.extent, tiles.grids), "utf-8")
            for name in names:
                if tiles.staged and (tiles.staged / name).exists():
                    (tiles.staged / name).replace(out.root / name)
        _write_reports(
            out, report, draw_figures(positions, composition, cadastre, tile_sets, tiles.grids, tiles.extent)
        )
        out.keep_only(names, among=tuple(f"{tile_set.folder}/" for tile_set in tile_sets))
        out.drop_unused_work()
    return report


@step("Report the refusals")
def publish_refusals(positions: Positions) -> MosaicReport:
    report = summarise(positions, None)
    _write_reports(positions.job.out, report, {})
    return report


def _write_reports(out: OutputFolder, report: MosaicReport, figures: dict) -> None:
    with out.writing("report.json") as for_programs, out.writing("report.html") as for_people:
        for_programs.write_text(report.model_dump_json(indent=2), "utf-8")
        for_people.write_text(render_page(report, figures), "utf-8")
