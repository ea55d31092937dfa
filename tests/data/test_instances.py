"""Masks that number their objects, and masks of classes that look a little like them."""

import numpy as np
import pytest
import tifffile
import yaml
from PIL import Image

from jcseg_jax.cli import main
from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.arrays import dataset_of
from jcseg_jax.data.demo import scene
from jcseg_jax.data.files import MASK_TYPES, find_files
from jcseg_jax.data.masks.instances import numbers_objects
from jcseg_jax.data.rasters.stacks import slices_of
from tests.helpers import real_data, save

SIDE = 128


def cells(values, seed=0, radius=(4, 7)):
    """A disc for each value, in a square of its own."""
    random, mask = np.random.default_rng(seed), np.zeros((SIDE, SIDE), np.uint16)
    rows, columns = np.ogrid[:SIDE, :SIDE]
    for value, place in zip(values, random.permutation(64), strict=False):
        row, column = np.array(divmod(place, 8)) * 16 + 8
        mask[np.hypot(rows - row, columns - column) < random.uniform(*radius)] = value
    return mask


def counted(*counts):
    return [cells(range(1, count + 1), seed) for seed, count in enumerate(counts)]


def strokes(count):
    mask = np.zeros((SIDE, SIDE), np.uint16)
    for value in range(1, count + 1):
        mask[value * 10 : value * 10 + 3, 20:80] = value
    return mask


def folder(root, masks, **data):
    for index, mask in enumerate(masks):
        save(root / f"i/{index}.png", np.full((SIDE, SIDE), index, np.uint8))
        save(root / f"m/{index}.png", mask)
    return {"train": {"images": "i", "labels": "m"}} | data


@pytest.mark.parametrize(
    ("masks", "expected"),
    [
        (counted(9, 0, 14, 1, 3), True),
        (counted(6, 6, 6), True),
        (counted(60), True),
        ([cells(range(300 * n + 7, 300 * n + 40, 3), n) for n in range(5)], True),
        ([cells([1, 2], seed) for seed in range(6)], False),
        (counted(3, 3, 2, 3), False),
        ([cells([*range(1, 30)] * 2, seed) for seed in range(6)], False),
        ([cells(np.random.default_rng(n).permutation(29)[:6] + 1, n) for n in range(9)], False),
        ([strokes(count) for count in (5, 6, 7)], False),
        ([np.arange(SIDE, dtype=np.uint8).repeat(SIDE).reshape(SIDE, -1) // 5] * 3, False),
        ([scene(0, index)[1].astype(np.uint8) for index in range(8)], False),
    ],
)
def test_objects_are_told_from_classes(tmp_path, masks, expected):
    files = [save(tmp_path / f"{index}.png", mask) for index, mask in enumerate(masks)]
    assert numbers_objects([*files, tmp_path / "missing.png"]) is expected


@pytest.mark.parametrize(
    "name",
    ["nuclei/train/masks", "camvid/trainannot", "aerial/train/masks", "siftflow/SemanticLabels"],
)
def test_real_masks(name):
    assert numbers_objects(find_files(real_data(name), MASK_TYPES)) is name.startswith("nuclei")


@pytest.mark.parametrize("classes", [None, ["glass", "cell"]])
def test_numbered_objects_are_one_class(tmp_path, check, classes):
    masks = counted(7, 12, 1)
    pixels = check(folder(tmp_path, masks, classes=classes))["pixels"]
    assert list(pixels) == (classes or ["background", "foreground"])
    assert list(pixels.values())[1] == np.count_nonzero(masks)
    assert "instance masks" in check.err


def test_the_setting_overrules_the_masks(tmp_path, check):
    masks = counted(7, 12)
    assert "classes: is missing" in check(folder(tmp_path, masks, instances=False))
    two = {"classes": ["a", "b"], "instances": False}
    assert "set data.instances: true" in check(folder(tmp_path, masks, **two))

    masks = [Image.fromarray(np.uint8(cells([2, 2, 9, 255], seed))) for seed in range(2)]
    for seed, mask in enumerate(masks):
        mask.putpalette(np.roll(np.arange(768) // 4, 21 * seed).tolist())
    assert "classes: is missing" in check(folder(tmp_path, masks))
    pixels = check(folder(tmp_path, masks, instances=True, void=[255]))["pixels"]
    assert pixels["foreground"] == np.isin(masks, [2, 9]).sum()


@pytest.mark.parametrize(
    "data", [{"classes": list("abc")}, {"void": [0]}, {"classes": ["cell", "background"]}]
)
def test_settings_that_cannot_hold_for_instances_are_refused(tmp_path, check, data):
    assert "data.instances: " in check(folder(tmp_path, counted(2, 2), instances=True, **data))


@pytest.mark.parametrize(("mask", "instances"), [(cells([9000, 70]), True), (counted(20)[0], None)])
def test_arrays(mask, instances):
    dataset = dataset_of(np.zeros(mask.shape), mask, DataSettings(instances=instances))
    assert dataset.classes == ["background", "foreground"]
    np.testing.assert_array_equal(dataset.splits["train"][0].read_labels(mask.shape), mask > 0)


def balls(radii, seed=0):
    """A volume with a ball for each radius, of which a slice shows no more than three."""
    volume, places = (
        np.zeros((15, SIDE, SIDE), np.uint8),
        np.random.default_rng(seed).permutation(16),
    )
    z, y, x = np.ogrid[:15, :SIDE, :SIDE]
    for index, (radius, place) in enumerate(zip(radii, places, strict=False)):
        row, column = np.array(divmod(place, 4)) * 32 + 16
        inside = (
            np.hypot(np.hypot(y - row, x - column) / radius, (z - 1 - index // 3 * 3) / 1.6) < 1
        )
        volume[inside] = index + 1
    return volume


def stacks_in(root, volumes):
    for index, volume in enumerate(volumes):
        noise = np.random.default_rng(index).integers(0, 60, volume.shape)
        for name, values in {"images": noise + 150 * (volume > 0), "masks": volume}.items():
            (root / name).mkdir(exist_ok=True)
            tifffile.imwrite(
                root / name / f"{index}.tif", np.uint8(values), metadata={"axes": "ZYX"}
            )
    return [path for file in sorted(root.glob("masks/*")) for path in slices_of(file)]


def with_ring(volume):
    return volume * (balls([5]) == 0)


ORGANS = [15, 4, 7, 7, 3, 12, 5, 9, 3, 4, 14, 6, 3]


@pytest.mark.parametrize(
    ("volumes", "expected"),
    [
        ([balls([8] * 8)], True),
        ([balls([7, 8, 9, 8, 7])], True),
        ([balls([8] * 8, seed) for seed in range(2)], True),
        ([balls([8] * 4)], False),
        ([balls(ORGANS)], False),
        ([balls(ORGANS[:count], count) for count in (11, 12, 13)], False),
        ([np.roll(balls([8] * 13), shift, (1, 2)) for shift in (0, 3, -2)], False),
        ([with_ring(balls([8] * 6))], False),
    ],
)
def test_objects_are_told_from_organs_in_volumes(tmp_path, volumes, expected):
    assert numbers_objects(stacks_in(tmp_path, volumes)) is expected
    dataset = dataset_of(volumes, volumes, DataSettings(), "ZYX")
    assert (dataset.classes == ["background", "foreground"]) is expected


@pytest.mark.parametrize("count", [4, 8])
def test_init_and_check_say_when_values_may_number_objects(tmp_path, capsys, count):
    stacks_in(tmp_path, [balls([8] * count, seed) for seed in range(2)])
    config = tmp_path / "jcseg.yaml"
    for command in (["init", str(tmp_path)], ["check", "--config", str(config)]):
        assert main(command) == 0
        assert "".join(capsys.readouterr()).count("set data.instances: true") == (count == 4)
    data = yaml.safe_load(config.read_text())["data"]
    assert (data.get("instances"), len(data["classes"])) == ((None, 5) if count == 4 else (True, 2))
    config.write_text(config.read_text().replace("class_", "organ_"))
    assert main(command) == 0 and "data.instances" not in capsys.readouterr().err
