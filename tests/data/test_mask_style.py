"""A mask written in a data set's style reads back, among that set's masks, as the same classes."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

from jcseg_jax import InputError
from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.arrays import dataset_of
from jcseg_jax.data.colours import voc_colour
from jcseg_jax.data.loading import list_dataset
from jcseg_jax.data.masks.writing import MaskStyle, mask_name, mask_picture
from jcseg_jax.data.survey import survey
from tests.data.test_masks import with_palette
from tests.helpers import save

PAINTED = np.uint8([[0, 1, 1, 0], [1, 0, 0, 1]])  # The third class is in no mask.
ZERO = np.zeros_like(PAINTED)
VOC = np.uint8([voc_colour(index) for index in range(256)])
COLOURS = {"a": (0, 0, 0), "b": (128, 64, 128), "c": (10, 200, 10)}
RGB = np.uint8(list(COLOURS.values()))
TWO, THREE = {"classes": ["background", "b"]}, {"classes": ["background", "b", "c"]}


def listed(root, mask, data, names=("{}.png", "{}.png")):
    for stem in "123":
        save(root / "i" / names[0].format(stem), ZERO)
        path = root / "m" / names[1].format(stem)
        if path.suffix == ".tif":
            path.parent.mkdir(exist_ok=True), tifffile.imwrite(path, mask, photometric="minisblack")
        else:
            save(path, mask)
    settings = DataSettings(root=root, **{"train": {"images": "i", "labels": "m"}} | data)
    return settings, list_dataset(settings, None)


def write_and_read(settings, style, labels, image="9.png"):
    save(settings.root / "i" / image, ZERO)
    path = settings.root / "m" / mask_name(Path(image).stem, style)
    mask_picture(labels, style).save(path, "PNG")
    dataset = list_dataset(settings, None)
    survey(dataset)
    assert not dataset.problems
    (example,) = (one for one in dataset.splits["train"] if one.name == image)
    return example.read_labels(ZERO.shape)


@pytest.mark.parametrize(
    ("mask", "data", "shown"),
    [
        (PAINTED, THREE, [0, 1, 2]),
        (PAINTED * 255, TWO, [0, 255]),
        (np.dstack([PAINTED * 255] * 3), TWO, [0, 255]),
        (PAINTED > 0, TWO, [(0, 0, 0), (255, 255, 255)]),
        (PAINTED > 0, {"classes": {"a": 0, "b": 255}}, [0, 255]),
        (np.uint8([[0, 1, 9, 250], [255, 255, 255, 0]]), TWO | {"snap_masks": True}, [0, 255]),
        (PAINTED, {"classes": list("abc"), "void": 0}, [1, 2, 3]),
        (PAINTED * np.uint16(900), {"classes": {"a": 0, "b": [7, 900], "c": [5, 6]}}, [0, 900, 5]),
        (RGB[PAINTED], {"classes": COLOURS}, list(COLOURS.values())),
        (RGB[PAINTED], {"classes": COLOURS | {"a": 0}}, list(COLOURS.values())),
        (with_palette(1 - PAINTED, RGB[1::-1]), {"classes": COLOURS}, list(COLOURS.values())),
        (with_palette(PAINTED, VOC), THREE, [(0, 0, 0), (128, 0, 0), (0, 128, 0)]),
        (with_palette(PAINTED, RGB[:2]), THREE, [(0, 0, 0), (128, 64, 128), (0, 128, 0)]),
        (VOC[PAINTED], THREE, [(0, 0, 0), (128, 0, 0), (0, 128, 0)]),
        (np.dstack([ZERO, PAINTED, ZERO]), THREE, [(0, 0, 0), (0, 1, 0), (0, 2, 0)]),
        (np.dstack([ZERO, PAINTED * 255]), TWO, [0, 255]),
    ],
)
def test_every_kind_of_mask(tmp_path, mask, data, shown):
    settings, dataset = listed(tmp_path, mask, data)
    style = dataset.mask_style()
    assert MaskStyle.model_validate_json(style.model_dump_json()) == style
    picture = mask_picture(np.arange(len(shown))[None], style)
    assert (picture.mode == "P") == (style.palette is not None)
    np.testing.assert_array_equal(picture.convert("RGB") if style.palette else picture, [shown])
    for labels in (np.arange(8).reshape(2, 4) % len(shown), ZERO + len(shown) - 1, ZERO):
        np.testing.assert_array_equal(write_and_read(settings, style, labels), labels)


@pytest.mark.parametrize(
    ("names", "data", "expected"),
    [
        (("{}.png", "{}_mask.png"), {}, "9_mask.png"),
        (("image_{}.png", "label_{}.png"), {}, "label_9.png"),
        (("{}_leftImg8bit.png", "{}_gtFine.png"), {"label_suffix": "_gtFine"}, "9_gtFine.png"),
        (("{}.png", "gt{}_x.png"), {"label_prefix": "gt", "label_suffix": "_x.png"}, "gt9_x.png"),
        (("{}.png", "{}_GT.bmp"), {"label_suffix": "_GT.bmp"}, "9_GT.bmp"),
        (("{}.png", "b/{}.png"), {}, "9.png"),
        (("{}.png", "{}.tif"), {}, "9.png"),
    ],
)
def test_names_pair(tmp_path, names, data, expected):
    one_hot = np.stack([1 - PAINTED, PAINTED, ZERO])
    mask = one_hot if names[1].endswith("tif") else PAINTED
    settings, dataset = listed(tmp_path, mask, THREE | data, names)
    style, image = dataset.mask_style(), names[0].format(9)
    assert mask_name(Path(image).stem, style) == expected
    labels = np.arange(8).reshape(2, 4) % 3
    np.testing.assert_array_equal(write_and_read(settings, style, labels, image), labels)


@pytest.mark.parametrize(
    ("stem", "suffix", "kind", "expected"),
    [
        ("a", "_mask.ome.tif", ".ome.tif", "a_mask.ome.tif"),
        ("a", "_mask.ome", ".tif", "a_mask.ome.tif"),
        ("a", "_mask.png", ".ome.tif", "a_mask.ome.tif"),
        ("a", "_mask.nii.gz", ".nii.gz", "a_mask.nii.gz"),
        ("a.ome", ".ome.tif", ".tif", "a.ome.tif"),
        ("a.ome", "", ".tif", "a.ome.tif"),
        ("a.ome", "_mask.ome.tif", None, "a.ome_mask.ome.tif"),
    ],
)
def test_a_stacks_mask_has_its_type_once(stem, suffix, kind, expected):
    assert mask_name(stem, MaskStyle(codes=(0, 1), suffix=suffix), kind) == expected


def test_a_class_without_a_value_is_written_as_void(tmp_path):
    settings, dataset = listed(tmp_path, PAINTED, THREE | {"void": 0})
    read = write_and_read(settings, dataset.mask_style(), PAINTED * 2)
    np.testing.assert_array_equal(read, np.where(PAINTED, 2, -1))


def test_objects_are_numbered(tmp_path):
    settings, dataset = listed(tmp_path, PAINTED * 7, {"instances": True, "void": 2})
    style, labels = dataset.mask_style(), np.array([[1, 0, 0, 1], [1, -1, 0, 0]])
    assert np.asarray(mask_picture(labels, style)).tolist() == [[1, 0, 0, 3], [1, 2, 0, 0]]
    np.testing.assert_array_equal(write_and_read(settings, style, labels), labels)


def test_a_rare_foreground_is_found(tmp_path):
    for index in range(100):
        save(tmp_path / f"i/a{index:02}.png", ZERO)
        save(tmp_path / f"m/a{index:02}.png", PAINTED * np.uint8(255 * (index == 98)))
    assert listed(tmp_path, ZERO, TWO)[1].mask_style().codes == (0, 255)


def test_folders_that_are_joined_give_the_style_of_the_first(tmp_path):
    save(tmp_path / "m/classes.txt", "7 b\n9 a"), save(tmp_path / "n/classes.txt", "a\nc")
    save(tmp_path / "j/4.png", ZERO), save(tmp_path / "n/4.png", PAINTED)
    train = {"images": ["i", "j"], "labels": ["m", "n"]}
    _, dataset = listed(tmp_path, PAINTED * 2 + 7, {"train": train, "void": 255})
    assert dict(zip(dataset.classes, dataset.mask_style().codes, strict=True)) == {
        "b": 7,
        "a": 9,
        "c": 255,
    }


def test_arrays_give_their_values_and_shapes_give_indices():
    settings = DataSettings(classes={"a": [3, 4], "b": 300}, void=0)
    style = dataset_of(ZERO, PAINTED * 4, settings).mask_style()
    assert style.codes == (4, 300) and mask_picture(PAINTED, style).mode == "I;16"
    style = list_dataset(DataSettings(format="demo"), None).mask_style()
    assert style == MaskStyle(codes=range(7))


def test_values_that_no_png_holds_are_refused_only_when_written():
    style = dataset_of(ZERO, PAINTED, DataSettings(classes={"a": [0, 1], "b": 70_000})).mask_style()
    with pytest.raises(InputError, match="another --format"):
        mask_picture(PAINTED, style)
