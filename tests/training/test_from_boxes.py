"""Boxes on their way through training, with a stand-in for SAM."""

import json

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from jcseg_jax.cli import main
from jcseg_jax.config.files import load_config
from jcseg_jax.data.loading import load_dataset
from jcseg_jax.errors import InputError
from jcseg_jax.evaluation.gallery import outlines_shown
from jcseg_jax.evaluation.records import read_metrics
from jcseg_jax.evaluation.report import Report
from jcseg_jax.training.checking import check_data
from jcseg_jax.training.run import start_run
from tests.helpers import BACKBONE, save

SIDE = 64


def write_discs(root, images=2, **data):
    """In YOLO's files. Two discs touch, and the last image has none. Gives the true numbers."""
    truths, (rows, columns) = [], np.indices((SIDE, SIDE)) + 0.5
    for index in range(images):
        random, truth = np.random.default_rng(index), np.zeros((SIDE, SIDE), int)
        x, y = random.integers(10, 30, 2)
        for number, centre in enumerate([(x, y), (x + 17, y), (2 * y - 8, 52)], 1):
            truth[np.hypot(columns - centre[0], rows - centre[1]) < 9] = number * (
                index < images - 1
            )
        ends = np.array(
            [(x.start, y.start, x.stop, y.stop) for y, x in ndimage.find_objects(truth)]
        )
        lines = [
            np.r_[0, pair.mean(0), np.ptp(pair, axis=0)] for pair in ends.reshape(-1, 2, 2) / SIDE
        ]
        save(root / f"labels/{index}.txt", "\n".join(" ".join(map(str, line)) for line in lines))
        grey = 20 + 200 * (truth > 0) + random.integers(0, 15, truth.shape)
        save(root / f"images/{index}.png", grey.astype(np.uint8))
        truths.append(truth)
    data = {
        "format": "yolo",
        "classes": ["background", "disc"],
        "train": {"images": "images"},
    } | data
    config = {"output": "run", "cache": "cache", "data": data, "features": {"backbone": BACKBONE}}
    save(root / "c.yaml", json.dumps(config | {"pixels": {"head": "linear"}}))
    return truths


def checked(root, *overrides):
    config = load_config(root / "c.yaml", ["data.holdout=0", *overrides])
    with start_run(config) as run:
        return check_data(run, load_dataset(config.data, run.cache.root, 0))["train"]


def test_each_box_is_outlined_once_and_keeps_its_number(tmp_path, stand_in_outliner):
    truth = write_discs(tmp_path)[0]
    first, empty = checked(tmp_path)
    labels, numbers = first.labels(), first.objects()
    assert np.mean(labels == (truth > 0)) > 0.98
    assert first.pixels.tolist() == [np.sum(labels == 0), np.sum(labels == 1)]
    assert len({np.median(numbers[truth == number]) for number in (1, 2, 3)} - {0}) == 3
    assert not empty.objects().any() and (first.boxes, empty.boxes) == (3, 0)

    (tmp_path / "images/0.png").rename(tmp_path / "images/renamed.png")
    boxes = (tmp_path / "labels/0.txt").rename(tmp_path / "labels/renamed.txt")
    np.testing.assert_array_equal(checked(tmp_path)[1].objects(), numbers)
    assert len(stand_in_outliner.encoded) == 1
    save(boxes, boxes.read_text().partition("\n")[2])
    assert checked(tmp_path)[1].objects().max() == 2 == len(stand_in_outliner.encoded)


def test_a_box_on_a_blank_patch_is_void_and_is_shown_first(tmp_path, stand_in_outliner, caplog):
    write_discs(tmp_path, 3)
    save(path := tmp_path / "labels/1.txt", path.read_text() + "\n0 0.9 0.1 0.125 0.125")
    examples = checked(tmp_path)
    assert (examples[1].labels()[3:10, 54:61] == -1).all()
    name = f"shape 4 of {examples[1].example.name}"
    assert f"Check that they lie on their objects: {name}." in caplog.text
    shown = outlines_shown(examples, ["background", "disc"])
    assert [outline.is_empty for outline in shown] == [True] + [False] * 4
    report = Report("run", ["background", "disc"], [], [], outlines=shown).html()
    assert f"No object found</strong><br>{name}<" in report


def test_without_sam_the_error_says_how_to_bring_it(tmp_path):
    write_discs(tmp_path)
    with pytest.raises(InputError, match=r"(?s)boxes cannot be .*features\.weights.*sam2\.1"):
        checked(tmp_path)
    assert checked(tmp_path, "data.fill_boxes=true")[0].pixels[1] > 900
    assert checked(tmp_path, "supervision=weak")[0].tags.all()


@pytest.mark.slow
def test_every_figure_on_outlines_says_so(tmp_path, capsys, stand_in_outliner):
    write_discs(tmp_path, 7, holdout=0.3)
    config, run = ["--config", str(tmp_path / "c.yaml")], tmp_path / "run"
    for command, folder in (["train"], run), (["evaluate", str(run)], run / "evaluations/c"):
        assert main([*command, *config]) == 0
        assert "not on true masks" in "".join(capsys.readouterr())
        metrics = json.loads((folder / "metrics.json").read_text())
        assert metrics["test_labels"]["true_masks"] is False
        assert read_metrics(folder)[0]["test_labels/true_masks"] is False
        assert metrics["test"]["joint"]["mean_iou"] > 0.85 and metrics["objects"]["f1"] > 0.8
        report = (folder / "report.html").read_text()
        assert "not on true masks" in report and '<div class="outlines">' in report


@pytest.mark.parametrize("bands", [1, 6])
def test_images_of_16_bits_and_many_bands(tmp_path, stand_in_outliner, bands):
    truths = write_discs(tmp_path)
    for index, truth in enumerate(truths):
        values = np.random.default_rng(index).integers(500, 600, (bands, SIDE, SIDE), np.uint16)
        values[-1][truth > 0] += 2000
        (path := tmp_path / f"images/{index}.png").unlink()
        tifffile.imwrite(path.with_suffix(".tif"), values, imagej=True, metadata={"axes": "CYX"})
    assert np.mean(checked(tmp_path)[0].labels() == (truths[0] > 0)) > 0.98
