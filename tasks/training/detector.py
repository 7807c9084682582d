"""The work of `kachel train`: a building detector from labelled pictures."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

from threadpoolctl import threadpool_limits

from data_catalog.cache.store import atomic
from data_catalog.options.train import TrainOptions
from data_catalog.readers.crs import StatedCrs
from data_catalog.readers.networks import SHIPPED_DETECTOR, DetectorFile
from data_catalog.readers.training.training_set import find_pictures, read_pictures
from data_catalog.readers.vector.footprints import FootprintFile
from infra import progress
from models.errors import InputError
from models.mosaic.detection.detector import Detector
from models.mosaic.detection.training.assessment import Assessment, assess
from models.mosaic.detection.training.fitting import fit_network
from models.mosaic.detection.training.network import BuildingNet, from_onnx, to_onnx
from models.mosaic.detection.training.pictures import LabelledPicture
from models.mosaic.detection.training.registration import register_to_edges

FINE_TUNING_STEPS = 2000
SCRATCH_STEPS = 15_000  # as for the shipped network: about an hour
# Every sixth place in alphabetical order is withheld for validation, beginning with the third.
WITHHOLD_EVERY = 6
FIRST_WITHHELD = 2


@dataclass(frozen=True)
class Training:
    """A new detector, and its accuracy in the withheld places."""

    detector: Path
    before: list[Assessment]  # of the detector that it started from, or of the shipped one
    after: list[Assessment]


def train_detector(options: TrainOptions) -> Training:
    """Trains or fine-tunes a detector, writes it to `options.out`, and compares old and new."""
    out = Path(options.out)
    _check_out(out)
    old = DetectorFile.open(Path(options.start) if options.start else None)
    start = None if options.from_scratch else _read_network(old.path or SHIPPED_DETECTOR)
    training, withheld = split_pictures(options)

    steps = options.steps or (FINE_TUNING_STEPS if start else SCRATCH_STEPS)
    with progress.step("Training", steps) as advance, threadpool_limits(1, "blas"):
        network = to_onnx(fit_network(training, steps, options.seed, start, advance))
    with atomic(out) as temporary:
        temporary.write_bytes(network)
    return Training(out, assess(old.load(), withheld), assess(Detector(network), withheld))


def split_pictures(options: TrainOptions) -> tuple[list[LabelledPicture], list[LabelledPicture]]:
    """Reads the pictures, and returns those for training and those of the withheld places."""
    pictures = _read_registered_pictures(options)
    places = _withheld_places(pictures)
    training = [picture for picture in pictures if picture.place not in places]
    return training, [picture for picture in pictures if picture.place in places]


def _read_registered_pictures(options: TrainOptions) -> list[LabelledPicture]:
    stated = StatedCrs(options.source_crs)
    footprints = None
    if options.footprints:
        footprints = FootprintFile.open(Path(options.footprints), options.layer, stated)
    with progress.step("Reading pictures"):
        pictures = read_pictures(find_pictures(options.pictures), footprints, stated)
    with progress.step("Registering labels", len(pictures)) as advance:
        for k, picture in enumerate(pictures):
            if picture.is_aerial:
                pictures[k] = register_to_edges(picture)
            advance()
    return pictures


def _withheld_places(pictures: list[LabelledPicture]) -> set[str]:
    # Only aerial labels are exact enough to measure a bias by.
    candidates = [picture for picture in pictures if picture.is_aerial] or pictures
    places = sorted({picture.place for picture in candidates})
    if len(places) < 2:
        return set()
    return set(places[min(FIRST_WITHHELD, len(places) - 1) :: WITHHOLD_EVERY])


def _check_out(out: Path) -> None:
    """Fails before the training rather than after it."""
    if out.exists():
        raise InputError(
            out, "it exists already, and would be lost", "Choose another name with --out."
        )
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out.parent).close()
    except OSError as error:
        raise InputError(
            out, f"it cannot be written ({error.strerror})", "Choose another --out."
        ) from None


def _read_network(path: Path) -> BuildingNet:
    try:
        return from_onnx(path.read_bytes())
    except (KeyError, RuntimeError):
        raise InputError(
            path, "kachel train did not make this network", "Drop --start, or add --from-scratch."
        ) from None
