"""Clouds in whole runs, over the drawn town. The truth is the simulated sky."""

import os

import numpy as np
import onnx
import pytest
from scipy import ndimage

import kachel
from models.geometry.grid import Grid, block_mean
from models.simulate.clouds import VISIBLE_OPACITY, CloudField
from tests.support import CORNER, CRS, north_up, read_raster, write_raster

pytestmark = pytest.mark.usefixtures("server")
PIXEL = 3.0


class Stack:
    """Views of the whole town that lie where they claim."""

    def __init__(self, town, folder):
        self.folder = folder
        self.ground = block_mean(ndimage.gaussian_filter(town.drawn.picture, (0, 1, 1)), 2)
        rows, columns = self.ground.shape[1:]
        self.grid = Grid(PIXEL, int(CORNER.real / PIXEL), int(-CORNER.imag / PIXEL), columns, rows)
        self.murk = []

    def add(self, name, cloud_share, gain=24.0, haze=200.0):
        sky = CloudField(self.grid.bounds, cloud_share, seed=10 + len(self.murk))
        at = self.grid.centres()
        self.murk.append(np.maximum(sky.opacity(at), sky.shadow(at)))
        noise = np.random.default_rng(sky.seed).normal(0, 1, self.ground.shape)
        self.write(name, (gain * (sky.over(self.ground, at) + noise) + haze).astype("uint16"))

    def write(self, name, values):
        return write_raster(
            self.folder / "scenes" / f"{name}.tif", values, north_up(CORNER, PIXEL), CRS
        )

    def mosaic(self, **options):
        result = kachel.mosaic(
            self.folder / "scenes", out=self.folder / "out", adjust=False, **options
        )
        source, flags = read_raster(result.out / "source.vrt")
        return result, source, flags > 0

    def murk_of(self, source):
        return np.take_along_axis(np.array(self.murk), source[None].astype(int) - 1, 0)[0]


@pytest.fixture
def stack(town, tmp_path):
    return Stack(town, tmp_path)


def test_the_mosaic_is_clearer_than_its_best_scene_and_says_what_is_left(stack):
    for name, share, gain in (("a", 0.3, 20), ("b", 0.2, 24), ("c", 0.35, 28)):
        stack.add(name, share, gain)
    result, source, flags = stack.mosaic()
    shown = stack.murk_of(source)
    least = np.min(stack.murk, 0)
    assert min((murk > 0.3).mean() for murk in stack.murk) > 0.15
    assert shown[least < VISIBLE_OPACITY].mean() < 0.02
    assert (
        (shown > 0.5) & (least < VISIBLE_OPACITY)
    ).mean() < 0.005  # plain cloud or shadow, as the trial counts it
    assert (shown > 0.5).mean() < result.clouds.after < 1.2 * (shown > VISIBLE_OPACITY).mean()
    assert result.clouds.after == pytest.approx(flags.mean(), abs=1e-4)
    assert flags[shown > 0.5].mean() > 0.8
    assert 'id="clouds"' in result.report.read_text()
    # An edge that follows the cells would turn only at every fourth pixel.
    for layer in (source, flags):
        steps = np.nonzero(np.diff(layer, axis=1))[1]
        assert np.bincount(steps % 4).max() < 0.45 * len(steps)


@pytest.mark.xfail(strict=True, reason="faint shadows and tiny clouds stay on 0.6 % of the ground")
def test_fainter_cloud_and_shadow_are_avoided_too(stack):
    for name, share, gain in (("a", 0.3, 20), ("b", 0.2, 24), ("c", 0.35, 28)):
        stack.add(name, share, gain)
    shown = stack.murk_of(stack.mosaic()[1])
    assert ((shown > 0.3) & (np.min(stack.murk, 0) < VISIBLE_OPACITY)).mean() < 0.005


def test_a_clear_scene_gives_everything_and_keeps_its_values_among_hazy_and_cloudy_ones(stack):
    stack.add("a", 0.25)
    stack.add("b", 0.0, gain=15, haze=1800)
    stack.add("c", 0.0)
    result, _, flags = stack.mosaic()
    assert result.scenes[2].mosaic_share > 0.99
    assert not flags.any()
    assert (
        np.quantile(
            abs(read_raster(result.mosaic) / read_raster(stack.folder / "scenes/c.tif") - 1), 0.99
        )
        < 0.005
    )


def test_the_stated_share_of_a_lone_scene_is_near_the_truth(stack):
    stack.add("a", 0.25)
    result, _, flags = stack.mosaic()
    assert (stack.murk[0] > 0.5).mean() < result.clouds.after < (stack.murk[0] > 0.02).mean()
    assert flags[stack.murk[0] > 0.5].mean() > 0.85


@pytest.mark.parametrize(("priority", "first"), [("best", 3), ("order", 1), ("newest", 2)])
def test_the_priority_says_who_is_first_and_the_others_fill_its_holes(stack, priority, first):
    for name, share in (("a_20260301", 0.1), ("b_20260309", 0.1), ("c", 0.0)):
        stack.add(name, share)
    os.utime(stack.folder / "scenes/c.tif", (0, 0))
    result, source, _ = stack.mosaic(priority=priority)
    far_from_cloud = ndimage.maximum_filter(stack.murk[first - 1], 91) < 0.02
    assert (source[far_from_cloud] == first).mean() > 0.98
    assert (stack.murk_of(source) > 0.3).mean() < 0.003
    assert any("c states no acquisition time" in note for note in result.notes) == (
        priority == "newest"
    )


def test_the_papers_rule_follows_the_buildings_alone(stack):
    for name, columns in (("a", slice(0, 300)), ("b", slice(400, None))):
        stack.add(name, 0.6 * (name == "a"))
        roofs = np.zeros(stack.grid.shape, "uint8")
        roofs[:, columns] = 1
        stack.write(f"{name}_buildings", roofs)
    _, source, flags = stack.mosaic(priority="nearest-building")
    assert (source[:, :340] == 1).all()
    assert (source[:, 360:] == 2).all()
    assert flags[:, :340][stack.murk[0][:, :340] > 0.5].mean() > 0.8


def test_a_delivered_mask_is_added_to_or_trusted_or_ignored(stack):
    stack.add("a", 0.2)
    free = ndimage.distance_transform_edt(stack.murk[0] < VISIBLE_OPACITY)
    marked = ndimage.distance_transform_edt(free < free.max()) < 25
    stack.write("a_cloud", marked.astype("uint8"))
    plain = stack.murk[0] > 0.9
    flags = stack.mosaic()[2]
    assert flags[marked].mean() > 0.98
    assert flags[plain].mean() > 0.5
    flags = stack.mosaic(clouds="masks")[2]
    assert flags[marked].mean() > 0.98
    assert not flags[~ndimage.maximum_filter(marked, 11)].any()
    result, _, flags = stack.mosaic(clouds="none")
    assert not flags.any()
    assert "Clouds were not looked for" in result.report.read_text()
    (stack.folder / "scenes/a_cloud.tif").unlink()
    result, _, flags = stack.mosaic(clouds="masks")
    assert not flags.any()
    assert "a has no cloud mask" in result.notes[0]


def write_network(path, biases, softmax=True):
    """It takes three layers, and gives every pixel the same answer."""
    make = onnx.helper
    constants = {
        "weights": np.zeros((len(biases), 3, 1, 1), "float32"),
        "biases": np.array(biases, "float32"),
    }
    nodes = [
        make.make_node("Conv", ["image", *constants], ["logits"]),
        make.make_node("Softmax", ["logits"], ["out"], axis=1)
        if softmax
        else make.make_node("Relu", ["logits"], ["out"]),
    ]
    image = make.make_tensor_value_info("image", onnx.TensorProto.FLOAT, [1, 3, None, None])
    out = make.make_tensor_value_info("out", onnx.TensorProto.FLOAT, [1, len(biases), None, None])
    graph = make.make_graph(
        nodes,
        "own",
        [image],
        [out],
        [onnx.numpy_helper.from_array(v, k) for k, v in constants.items()],
    )
    onnx.save(make.make_model(graph, opset_imports=[make.make_opsetid("", 17)], ir_version=8), path)
    return path


def test_another_network_is_used_and_a_wrong_one_is_refused(stack, tmp_path):
    stack.add("a", 0.0)
    assert stack.mosaic(cloud_model=write_network(tmp_path / "overcast.onnx", [0, 9, 0, 0]))[
        2
    ].all()
    (tmp_path / "text.onnx").write_text("no network")
    for path, cause in (
        (tmp_path / "text.onnx", "cannot run it"),
        (write_network(tmp_path / "two.onnx", [0, 9]), "with shape"),
        (write_network(tmp_path / "logits.onnx", [0, 9, 0, 0], softmax=False), "not probabilities"),
    ):
        with pytest.raises(
            kachel.InputError, match=f"{path.name}: it is no cloud model: .*{cause}"
        ):
            stack.mosaic(cloud_model=path)
    with pytest.raises(kachel.InputError, match="--clouds masks would ignore it"):
        stack.mosaic(cloud_model=tmp_path / "overcast.onnx", clouds="masks")
    with pytest.raises(kachel.InputError, match="--clouds none would ignore them"):
        stack.mosaic(cloud_masks=tmp_path, clouds="none")


def test_no_tie_is_measured_under_thick_cloud(delivery, finished, tmp_path):
    scene = tmp_path / "strip_1.tif"
    scene.write_bytes(delivery["scenes"][0].read_bytes())
    mask = np.zeros(read_raster(scene).shape[1:], "uint8")
    mask[: len(mask) // 2] = 1
    write_raster(tmp_path / "strip_1_cloud.tif", mask, None, None)
    ties = kachel.mosaic(scene, delivery["footprints"], tmp_path / "out").scenes[0].ties
    assert 0 < ties < 0.7 * finished.scenes[0].ties
