"""kachel from Python."""

import os
from collections.abc import Sequence
from typing import Literal

from data_catalog.options import Method, MosaicOptions, Resampling
from data_catalog.report.model import MosaicResult, NothingPlacedError
from infra.progress import shown
from infra.settings import switch_off_telemetry
from models.errors import InputError, KachelError

__all__ = ["InputError", "KachelError", "MosaicResult", "NothingPlacedError", "mosaic"]
File = str | os.PathLike[str]


def mosaic(
    scenes: File | Sequence[File] | None = None,
    footprints: File | None = None,
    out: File | None = None,
    *,
    max_shift: float | None = None,
    dtm: File | None = None,
    geoid: File | None = None,
    geoid_offset: float | None = None,
    gcps: File | None = None,
    checkpoints: File | None = None,
    detector: File | None = None,
    building_masks: File | None = None,
    cloud_masks: File | None = None,
    layer: str | None = None,
    source_crs: str | Sequence[str] | None = None,
    crs: str | None = None,
    resolution: float | None = None,
    tile_size: int | None = None,
    method: Method | None = None,
    resampling: Resampling | None = None,
    balance: bool | None = None,
    adjust: bool | None = None,
    matcher: Literal["correlation", "triangles"] | None = None,
    ties: Literal["soft", "fixed"] | None = None,
    mesh: Literal["q20", "q25", "q28"] | None = None,
    single_mesh: bool | None = None,
    free_net: bool | None = None,
    scheduler: str | None = None,
    config: File | None = None,
    progress: bool = False,
    verbose: bool = False,
) -> MosaicResult:
    """Tie `scenes` to `footprints` and write their mosaic into the folder `out`, as `kachel mosaic` does.

    Each option means what its flag does. None leaves it to `config`, and then to the command's default.

    Raises:
        InputError: An input or option cannot be used.
        NothingPlacedError: No scene could be placed. The report was written, and is in its `result`.
        KachelError: The run failed for another reason that can be told. It is the base of the other two.
    """
    given = {name: value for name, value in locals().items() if name in MosaicOptions.model_fields}
    options = MosaicOptions.checked(config, **given)
    switch_off_telemetry()
    from flows.launch import run_mosaic

    with shown(progress):
        return run_mosaic(options, verbose)
