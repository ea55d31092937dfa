"""Training on volumes, and the same labels of a volume from every command."""

import json
from dataclasses import replace

import numpy as np
import pytest
import tifffile

from jcseg_jax import Segmenter, fit
from jcseg_jax.cli import main
from jcseg_jax.sampling.sources import Population
from tests.helpers import block_features
from tests.paint.client import Client
from tests.rasters.scenes import QUICK

Z, Y, X = np.indices((4, 128, 128))
BY_BLOCKS = {"features": {"backbone": block_features}, "pixels": {"scale": 1, "head": "linear"}}


def organ(seed):
    """A bright body and two small blots, with strokes and the body's mask.

    The first two volumes also have a striped look-alike, with a stroke of the background on it.
    """
    random = np.random.default_rng(seed)
    radius = np.hypot(Y - random.integers(55, 70), X - random.integers(35, 45))
    blots = (np.hypot(Y % 64 - 32, X - 108) < 14) & (seed % 4 == Z)
    image = 50 + 150 * (radius < 26) + 150 * blots + random.normal(0, 10, Z.shape)
    strokes = np.select([radius < 20, (radius > 32) & (X < 85)], [2, 1]) * (Y % 8 < 2)
    if seed < 2:
        image[seed + 2, 52:76, 96:120] += 150 + 55 * np.sin((Y, X)[seed][0, :24, :24] * np.pi / 2)
        strokes[seed + 2, 62:66, 102:114] = 1
    return image.clip(0, 255).astype(np.uint8), strokes.astype(np.uint8), radius < 26


def write(path, values, axes="ZYX"):
    path.parent.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(path, values, photometric="minisblack", metadata=axes and {"axes": axes})
    return path


IMAGE, _, BODY = organ(9)
IS_FAR = X > 90


@pytest.fixture(scope="module")
def trained(trained_once):
    def config_in(folder):
        for seed in range(4):
            write(folder / f"images/{seed}.tif", organ(seed)[0])
            write(folder / f"strokes/{seed}.tif", organ(seed)[1])
        write(folder / "new/a.tif", IMAGE)
        write(folder / "masks/a.tif", np.uint8(BODY + 1))
        data = {"root": folder, "classes": {"background": 1, "body": 2}, "void": [0]}
        data["train"] = {"images": "images", "labels": "strokes"}
        data["test"] = {"images": "new", "labels": "masks"}
        places = {"output": folder / "run", "cache": folder / "cache"}
        return QUICK | places | {"data": data, "pixels": {"scale": 1, "head": "linear"}}

    return trained_once("organs", config_in)[1:]


def predicted(run, path, *options):
    assert main(["predict", str(run), str(path), "--out", str(path.parent / "out"), *options]) == 0
    return tifffile.imread(path.parent / "out" / path.name)


def test_strays_are_gone_from_labels_probabilities_files_and_figures(trained, tmp_path):
    run, model = trained
    labels, path = model.predict(IMAGE, axes="ZYX"), write(tmp_path / "a.tif", IMAGE)
    assert not labels[IS_FAR].any() and np.mean(labels == BODY) > 0.98
    np.testing.assert_array_equal(model.predict_proba(path).argmax(-1), labels)
    np.testing.assert_array_equal(predicted(run, path), labels)
    np.testing.assert_array_equal(predicted(run, path, "--measure"), labels)
    patches = Population.of(run, [path], None, "", None, None, [], "joint", False)
    assert sum(np.sum(patch.labels == 1) for patch in patches) == labels.sum()

    saved = json.loads((run / "metrics.json").read_text())
    iou = np.sum(labels & BODY) / np.sum(labels | BODY)
    assert saved["test"]["joint"]["per_class"]["body"]["iou"] == pytest.approx(iou, abs=1e-4)
    assert saved["model"]["cleanings"] == [{"classes": ["body"], "share": 0.5}]
    assert "body under 50%" in (run / "report.html").read_text()


def test_the_user_is_told_of_strays_and_can_keep_them(trained, tmp_path, capsys):
    (run, model), path = trained, write(tmp_path / "a.tif", IMAGE)
    predicted(run, path)
    assert "a.tif: cleaning removes 2 stray parts" in capsys.readouterr().err
    kept = predicted(run, path, "--keep-strays")
    assert kept[IS_FAR].sum() > 100 and "cleaning" not in capsys.readouterr().err
    np.testing.assert_array_equal(kept, model.keeping_strays().predict(path))


def test_the_painter_shows_what_it_applies(trained, tmp_path):
    run, model = trained
    client = Client.on(write(tmp_path / "scans/a.tif", IMAGE).parent, model=run)
    shown = np.array([client.predict(z) for z in range(len(IMAGE))]) - 1
    client.painter.close()
    assert not shown[IS_FAR].any() and np.mean(shown == model.predict(IMAGE, axes="ZYX")) > 0.999


def test_frames_and_pictures_are_labelled_alone(trained, tmp_path):
    run, model = trained
    alone = np.array([model.predict(picture) for picture in IMAGE])
    assert alone[IS_FAR].sum() > 100
    np.testing.assert_array_equal(model.predict(IMAGE, axes="TYX"), alone)
    path = write(tmp_path / "a.tif", IMAGE)
    np.testing.assert_array_equal(predicted(run, path, "--stack", "slices"), alone)
    both = model.predict(np.stack([IMAGE, organ(6)[0]], axis=1), axes="ZTYX")
    np.testing.assert_array_equal(both[:, 0], model.predict(path))


def test_a_stack_that_does_not_name_its_axis_is_no_volume_until_the_user_says(
    trained, tmp_path, caplog
):
    (run, model), five = trained, IMAGE[[0, 1, 2, 3, 3]]
    path = write(tmp_path / "a.tif", five, axes=None)
    assert model.predict(path)[:4][IS_FAR].any() and "sees each alone" in caplog.text
    labels = predicted(run, path, "--stack", "volume")
    np.testing.assert_array_equal(labels, model.predict(five, axes="ZYX"))


def fitted(images, labels, axes="ZYX", **pixels):
    settings = BY_BLOCKS | {"pixels": BY_BLOCKS["pixels"] | pixels}
    return fit([*images], [*labels], {"background": 1, "body": 2}, void=0, axes=axes, **settings)


def test_depth_and_cleaning_can_be_left_out():
    images, strokes, _ = zip(*map(organ, range(4)), strict=True)
    assert fitted(images, strokes).scorer.depth.cleanings
    assert not fitted(images, strokes, cleaning=False).scorer.depth.cleanings
    assert not fitted(images, strokes, depth=False).scorer.depth
    assert not fitted(images, strokes, axes="TYX").scorer.depth


@pytest.mark.parametrize(("is_painted", "contrast"), [(True, 150), (False, 150), (False, 110)])
def test_small_objects_beside_a_large_one_survive(is_painted, contrast):
    """Also if they are faint and one slice thin, and if no stroke says that they are meant."""
    images, strokes, _ = map(np.array, zip(*map(organ, range(4)), strict=True))
    small = (np.hypot(Y % 32 - 16, X - 108) < 13) & ((Z + Y // 32) % 4 == 0)
    images[:, IS_FAR] = 50 + contrast * small[IS_FAR]
    strokes[:, IS_FAR] = (Y % 32 < 2)[IS_FAR]
    strokes[:, small & (abs(Y - 16) < 2) & (abs(X - 108) < 5)] = 2 * is_painted
    labels = fitted(images, strokes).predict(images[0], axes="ZYX")
    assert labels[small].mean() > 0.8


def test_neighbouring_slices_help_where_each_is_noisy():
    def noisy(seed):
        truth = np.hypot(Y % 64 - 32, X % 64 - 32) < 22
        grain = np.random.default_rng(seed).normal(0, 25, (4, 16, 16)).repeat(8, 1).repeat(8, 2)
        return (100 + 50 * truth + grain).clip(0, 255).astype(np.uint8), np.uint8(truth + 1)

    model, (image, truth) = fitted(*([part] for part in noisy(0))), noisy(1)
    alone = replace(model, scorer=replace(model.scorer, depth=None))
    deep, flat = (np.mean(m.predict(image, axes="ZYX") + 1 != truth) for m in (model, alone))
    assert deep < 0.9 * flat


def test_what_was_learned_is_saved(trained, tmp_path):
    trained[1].save(tmp_path)
    loaded = Segmenter.load(tmp_path)
    assert loaded.scorer.depth == trained[1].scorer.depth and loaded.inputs.sees_depth
    assert loaded.scorer.depth.odds[1][1] > 2
