"""Draws the README's picture from the demo: `python -m benchmarks.before_after`."""

import tempfile
from pathlib import Path

import geopandas
import numpy as np
import rasterio
from matplotlib.figure import Figure

import kachel
from flows.simulate import demo

PICTURE = Path(__file__).parents[1] / "docs/before-after.jpg"
HALF_WIDTH_M, HALF_HEIGHT_M = 480, 290


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        after, footprints = demo(work).mosaic, geopandas.read_file(work / "footprints.gpkg")
        before = kachel.mosaic(work / "scenes", out=work / "plain", adjust=False, balance=False).mosaic
        centres = footprints.centroid.get_coordinates().to_numpy()
        crowd = [(abs(centres - centre) < (HALF_WIDTH_M, HALF_HEIGHT_M)).all(1).sum() for centre in centres]
        x, y = centres[np.argmax(crowd)]
        west, south, east, north = x - HALF_WIDTH_M, y - HALF_HEIGHT_M, x + HALF_WIDTH_M, y + HALF_HEIGHT_M
        figure = Figure((12, 4), layout="constrained")
        for axes, path, title in zip(figure.subplots(1, 2), (before, after), ("As delivered", "kachel"), strict=True):
            with rasterio.open(path) as dataset:
                rgb = np.moveaxis(dataset.read((1, 2, 3)), 0, -1).astype(float)
                left, bottom, right, top = dataset.bounds
            low, high = np.percentile(rgb[rgb > 0], (0.5, 99.5))
            axes.imshow(
                ((rgb - low) / (high - low)).clip(0, 1), extent=(left, right, bottom, top), interpolation="lanczos"
            )
            footprints.cx[west:east, south:north].boundary.plot(ax=axes, color="#ffe100", linewidth=0.4)
            axes.set(title=title, xlim=(west, east), ylim=(south, north))
            axes.set_axis_off()
        figure.savefig(PICTURE, dpi=120, pil_kwargs={"quality": 82})


if __name__ == "__main__":
    main()
