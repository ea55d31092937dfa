"""The PNGs of `jcseg predict`, corrected in an editor and put among the training masks."""

import numpy as np
import pytest
from PIL import Image

from jcseg_jax import InputError
from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.arrays import dataset_of
from jcseg_jax.data.colours import palette
from jcseg_jax.export.legend import Legend
from tests.data.test_mask_style import VOC, listed, write_and_read
from tests.data.test_masks import folder, read, with_palette
from tests.helpers import save

NAMES = list("abcd")
LABELS = np.array([[0, 1, 3], [3, 1, 1]])
predicted = Legend.counting(NAMES, -1).picture


def trimmed(picture):
    return picture.remap_palette(np.unique(picture).tolist())


EDITORS = [
    lambda picture: picture,
    trimmed,
    lambda picture: picture.remap_palette([3, 1, 2, 0]),
    lambda picture: picture.convert("RGB"),
    lambda picture: picture.convert("RGBA"),
]


@pytest.mark.parametrize("edit", EDITORS)
@pytest.mark.parametrize("labels", [LABELS, LABELS.clip(1)])
def test_they_are_read_only_where_values_are_indices(tmp_path, edit, labels):
    path = save(tmp_path / "m.png", edit(predicted(labels)))
    assert read(path, classes=NAMES) == labels.tolist()
    by_colour = dict(zip(NAMES, palette(4).tolist(), strict=True))
    assert read(path, classes=by_colour) == labels.tolist()
    for settings in (
        {"classes": NAMES, "void": 0},
        {"classes": NAMES, "void": 0, "snap_masks": True},
        {"classes": {"a": 0, "b": 1, "c": 3, "d": 2}},
        {"classes": dict(zip(NAMES, VOC.tolist(), strict=False))},
    ):
        with pytest.raises(InputError, match=r"m\.png: .*predict --format masks"):
            read(path, **settings)


def test_what_was_painted_over_them(tmp_path):
    picture = predicted(LABELS)
    picture.putpixel((0, 1), 255)
    assert read(save(tmp_path / "m.png", picture), classes=NAMES) == [[0, 1, 3], [-1, 1, 1]]
    # Black is no colour of the first class, although that has the value 0.
    for other in (picture.convert("RGB"), picture.remap_palette([0, 1, 255, 3])):
        with pytest.raises(InputError, match=r"no class: \(0, 0, 0\).*--format masks"):
            read(save(tmp_path / "m.png", other), classes=NAMES)


def test_they_may_lie_among_other_palettes(tmp_path, check):
    masks = {
        "a": with_palette(np.uint8(LABELS), VOC),
        "b": predicted(LABELS),
    }
    pixels = check(folder(tmp_path, masks, classes=["background", "b", "c", "d"], void=0))["pixels"]
    assert list(pixels.values()) == [0, 6, 0, 4] and "palettes differ" not in check.err


@pytest.mark.parametrize(
    "colours",
    ["000000 e6194b 3cb44b ffe119", "e6194b 3cb44b ffe119 4363d8", "800000 808000 800000 808000"],
)
def test_popular_colours_are_not_taken_for_ours(tmp_path, colours):
    shades = np.frombuffer(bytes.fromhex(colours), np.uint8)
    path = save(tmp_path / "m.png", with_palette(np.uint8(LABELS % 3), shades))
    assert read(path, classes=list("abcdefghijklmnopqrstu"), void=0) == (LABELS % 3 - 1).tolist()


def test_masks_in_the_training_style_are_not_caught(tmp_path):
    ours = dict(zip("ab", palette(2)[::-1].tolist(), strict=True))
    mask = Image.fromarray(palette(2)[np.eye(2, 4, dtype=int)]).quantize(2)
    settings, dataset = listed(tmp_path, mask, {"classes": ours})
    labels = np.eye(2, 4, dtype=int)
    np.testing.assert_array_equal(write_and_read(settings, dataset.mask_style(), labels), labels)


def test_they_are_caught_in_memory_too():
    with pytest.raises(InputError, match="image 0: has the colours of a prediction"):
        dataset_of(
            LABELS,
            predicted(LABELS),
            DataSettings(classes=NAMES, void=0),
        )
