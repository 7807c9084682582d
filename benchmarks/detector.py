"""The shipped detectors' tie points in the places that their training withheld. Needs PyTorch."""

from dataclasses import replace

from benchmarks.support.tables import Row, print_table
from benchmarks.support.trial import DATA
from data_catalog.options.train import TrainOptions
from data_catalog.readers.networks import SHIPPED_DETECTOR, SHIPPED_QUANTISED
from models.mosaic.detection.detector import Detector
from models.mosaic.detection.training.assessment import Assessment, assess
from tasks.training.detector import split_pictures


def _row(name: str, result: Assessment) -> Row:
    figures = {"ties": result.ties, "bias (px)": abs(result.bias), "scatter (px)": result.scatter}
    return {"": name, **figures}


def main() -> None:
    options = TrainOptions(pictures=[str(DATA / "train")], out="unwritten.onnx")
    _, withheld = split_pictures(options)
    detector = Detector(SHIPPED_DETECTOR.read_bytes())
    print_table((_row(result.place, result) for result in assess(detector, withheld)), 2)

    together = [replace(picture, place="all") for picture in withheld]
    (in_float,) = assess(detector, together)
    (in_8_bits,) = assess(Detector(SHIPPED_QUANTISED.read_bytes()), together)
    print_table([_row("float", in_float), _row("8 bits", in_8_bits)], 3)


if __name__ == "__main__":
    main()
