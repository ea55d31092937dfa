import re

import imagecodecs
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

from jcseg_jax import InputError
from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.masks.legend import find_legend
from jcseg_jax.data.masks.reader import MaskReader
from tests.helpers import save

LABELS = np.array([[0, 1, 2], [2, 1, -1]])
INDEX = LABELS.astype(np.uint8)
COLOURS = np.array([[0, 0, 0], [128, 64, 128], [10, 200, 10], [255, 255, 255]], np.uint8)
BY_COLOUR = {
    "classes": {"a": [0, 0, 0], "b": "#804080", "c": [10, 200, 10]},
    "void": [[255, 255, 255]],
}


def read(path, shape=(2, 3), **settings):
    settings = {"classes": ["a", "b", "c"], "void": [255]} | settings
    data = DataSettings(root=path.parent, **settings)
    reader = MaskReader(find_legend(data, [], []), lambda *_: None, data.snap_masks)
    return reader.read(path, shape).tolist()


def with_palette(indices, colours):
    image = Image.fromarray(indices)
    image.putpalette(colours.tobytes())
    return image


@pytest.mark.parametrize(
    ("name", "content", "settings"),
    [
        ("m.png", INDEX, {}),
        ("m.bmp", INDEX, {}),
        (
            "m.png",
            INDEX.astype(np.uint16) * 257,
            {"classes": {"a": 0, "b": 257, "c": 514}, "void": 65535},
        ),
        ("m.tif", LABELS.astype(np.int32), {}),
        ("m.png", np.stack([INDEX] * 3, axis=-1), {}),
        ("m.png", with_palette(INDEX, np.resize(COLOURS[::-1], (256, 3))), {}),
        ("m.png", with_palette(np.uint8(3 - LABELS % 4), COLOURS[::-1]), BY_COLOUR),
        ("m.png", COLOURS[LABELS], BY_COLOUR),
        ("m.png", Image.fromarray(COLOURS[LABELS]).convert("RGBA"), BY_COLOUR),
        (
            "m.png",
            np.uint8([[7, 8, 3], [4, 8, 9]]),
            {"classes": {"a": 7, "b": 8, "c": [3, 4]}, "void": 9},
        ),
        ("m.txt", "0 1  2\r\n2\t1 -7\r\n\r\n", {}),
    ],
)
def test_every_kind_of_mask_gives_the_same_labels(tmp_path, name, content, settings):
    assert read(save(tmp_path / name, content), **settings) == LABELS.tolist()


def test_array_files(tmp_path):
    np.save(tmp_path / "m.npy", LABELS)
    np.save(tmp_path / "f.npy", LABELS[..., None].astype(float))
    scipy.io.savemat(tmp_path / "m.mat", {"anything": LABELS})
    save(
        tmp_path / "o.mat",
        "# Octave\n# name: S\n# type: int16 matrix\n# ndims: 2\n 2 3\n0\n2\n1\n1\n2\n-1\n",
    )
    for path in tmp_path.iterdir():
        assert read(path) == LABELS.tolist()


@pytest.mark.parametrize("mask", [LABELS > 0, np.uint8(LABELS > 0) * 255, np.uint8(LABELS > 0)])
@pytest.mark.parametrize("classes", [["no", "yes"], {"no": 0, "yes": [1, 255]}])
def test_binary_masks(tmp_path, mask, classes):
    assert read(save(tmp_path / "m.png", mask), classes=classes, void=[]) == [[0, 1, 1], [1, 1, 0]]


def test_a_one_bit_mask_is_white_too(tmp_path):
    path = save(tmp_path / "m.png", LABELS > 0)
    assert read(path, classes={"no": 0, "yes": 255}, void=[]) == [[0, 1, 1], [1, 1, 0]]


def test_255_beside_both_classes_is_not_taken_for_the_second(tmp_path):
    with pytest.raises(InputError, match=r"255 \(1 pixels"):
        read(
            save(tmp_path / "m.png", np.uint8([[0, 1, 1], [1, 1, 255]])),
            classes=["a", "b"],
            void=[],
        )


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("m.png", INDEX + np.uint8(5), r"5 \(1 pixels\), 6 \(2 pixels\)"),
        ("m.png", COLOURS[LABELS], r"\[128, 64, 128\] \(2 pixels\)"),
        ("m.jpg", INDEX, "JPEG"),
        ("m.png", INDEX.T, "is 2x3 but its image is 3x2"),
        ("m.txt", "0 1 2\n2 1", "rows of integers"),
        ("m.txt", "0 1 2\n2 1 0.5", "fractions"),
        ("m.npy", "junk", "no plain NumPy array"),
        ("m.mat", "junk", "MATLAB"),
    ],
)
def test_refusals_name_the_file_and_the_cause(tmp_path, name, content, cause):
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        read(save(tmp_path / name, content))


WHOLE = np.array([[0, 1, 2], [2, 1, 0]], np.uint8)
ZERO = np.zeros_like(WHOLE)
ONE_HOT = np.eye(3, dtype=np.uint8)[WHOLE]
VOC = np.uint8([[0, 0, 0], [128, 0, 0], [0, 128, 0]])
BINARY = {"classes": ["background", "leaf"], "void": []}
WHITE = np.uint8(WHOLE > 0) * 255


def folder(root, masks, **data):
    for name, mask in masks.items():
        save(root / f"i/{name}.png", ZERO), save(root / f"m/{name}.png", mask)
    return {"train": {"images": "i", "labels": "m"}} | data


@pytest.mark.parametrize(
    "content",
    [
        np.dstack([WHOLE] * 3).astype(np.uint16),
        np.dstack([WHOLE] * 3).astype(np.uint16) * 257,
        np.dstack([WHOLE, ZERO, ZERO]).astype(np.uint16),
        np.dstack([ZERO, ZERO, WHOLE]),
        np.dstack([ZERO, WHOLE, ZERO, ZERO + 255]),
        np.dstack([ZERO + 255] * 3 + [WHOLE]),
        np.dstack([ZERO, WHOLE]),
        VOC[WHOLE],
    ],
)
def test_labels_in_any_channel_of_a_png(tmp_path, content):
    assert read(save(tmp_path / "m.png", bytes(imagecodecs.png_encode(content)))) == WHOLE.tolist()


@pytest.mark.parametrize("kind", ["i1", "u2", "u4", "i8", "u8", "f2", "f4", "f8", ">i4"])
def test_any_number_type(tmp_path, kind):
    tifffile.imwrite(tmp_path / "m.tif", WHOLE.astype(kind), compression="lzw")
    assert read(tmp_path / "m.tif") == WHOLE.tolist()


def test_nan_is_void(tmp_path):
    np.save(tmp_path / "m.npy", np.where(LABELS < 0, np.nan, LABELS))
    assert read(tmp_path / "m.npy") == LABELS.tolist()


@pytest.mark.parametrize(
    "array",
    [ONE_HOT, ONE_HOT * 255, ONE_HOT > 0, np.float32(ONE_HOT).transpose(2, 0, 1), ONE_HOT[..., 1:]],
)
def test_one_hot_arrays(tmp_path, array):
    np.save(tmp_path / "m.npy", array)
    scipy.io.savemat(tmp_path / "m.mat", {"x": array})
    for path in tmp_path.iterdir():
        assert read(path, classes=["background", "b", "c"]) == WHOLE.tolist()


def test_pages_are_one_hot_or_refused(tmp_path):
    tifffile.imwrite(tmp_path / "m.tif", ONE_HOT.transpose(2, 0, 1), photometric="minisblack")
    assert read(tmp_path / "m.tif") == WHOLE.tolist()
    tifffile.imwrite(tmp_path / "m.tif", np.stack([WHOLE] * 3), photometric="minisblack")
    with pytest.raises(InputError, match="has 3 pages"):
        read(tmp_path / "m.tif")


@pytest.mark.parametrize(
    "colours", [[ZERO] * 3, [ZERO + 255] * 3, [255 - WHITE] * 3, [WHITE, WHITE // 2, ZERO]]
)
def test_strokes_on_a_transparent_ground(tmp_path, colours):
    path = save(tmp_path / "m.png", np.dstack([*colours, WHITE]))
    assert read(path, **BINARY) == (WHOLE > 0).tolist()


@pytest.mark.parametrize(
    ("indices", "greys", "settings", "expected"),
    [
        (WHOLE, [0, 100, 200], {"classes": {"a": 0, "b": 100, "c": 200}}, WHOLE),
        (2 - WHOLE, [2, 1, 0], {}, WHOLE),
        (WHITE // 255, [0, 2], {}, WHITE // 255 * 2),
        (1 - WHITE // 255, [255, 0], BINARY, WHOLE > 0),
        (WHOLE, [0, 128, 255], {}, WHOLE),
        (WHITE // 255, [0, 255], {}, WHOLE > 0),
    ],
)
def test_grey_palettes(tmp_path, indices, greys, settings, expected):
    path = save(tmp_path / "m.png", with_palette(indices, np.uint8(greys).repeat(3)))
    assert read(path, **settings) == expected.tolist()


def test_palettes_that_differ_are_refused_until_colours_are_given(tmp_path, check):
    masks = {"a": with_palette(WHOLE, COLOURS), "b": with_palette(2 - WHOLE, COLOURS[2::-1])}
    assert "palettes differ" in check(folder(tmp_path, masks, classes=list("abc")))
    assert check(folder(tmp_path, masks, **BY_COLOUR))["pixels"] == {"a": 4, "b": 4, "c": 4}


def test_pure_colours_are_not_taken_for_one_channel(tmp_path, check):
    masks = {"a": np.dstack([WHITE, ZERO, ZERO]), "b": np.dstack([ZERO, WHITE, ZERO])}
    assert "different channels" in check(folder(tmp_path, masks, **BINARY))


def test_void_does_not_swallow_the_foreground(tmp_path, check):
    data = folder(tmp_path, {"a": WHITE, "b": WHITE}, classes=["ground", "leaf"], void=[255])
    data["test"] = data["train"]
    assert "255 is void, and no mask has any class but 'ground'" in check(data)
    save(tmp_path / "m/b.png", WHITE // 255)
    assert check(data)["pixels"] == {"ground": 8, "leaf": 8} and "255 is void" in check.err
    save(tmp_path / "m/b.png", np.uint8([0, 1, 255])[WHOLE])
    assert check(data)["pixels"] == {"ground": 8, "leaf": 4} and "255" not in check.err.replace(
        str(tmp_path), ""
    )


def test_a_jpeg_beside_void_white_is_named(tmp_path, check):
    data = folder(tmp_path, {"a": WHITE}, classes=["ground", "leaf"], void=[255])
    save(tmp_path / "i/b.png", ZERO), save(tmp_path / "m/b.jpg", ZERO)
    assert "b.jpg: is a JPEG" in check(data)


@pytest.mark.parametrize(
    ("mask", "settings", "expected"),
    [
        (np.uint8([[0, 1, 127], [128, 250, 255]]), BINARY, [[0, 0, 0], [1, 1, 1]]),
        (COLOURS[LABELS] ^ np.uint8(9), BY_COLOUR, LABELS.tolist()),
    ],
)
def test_smoothed_masks_are_snapped_on_request(tmp_path, mask, settings, expected):
    path = save(tmp_path / "m.png", mask)
    with pytest.raises(InputError, match=r"data\.snap_masks"):
        read(path, **settings)
    assert read(path, snap_masks=True, **settings) == expected


def test_a_jpeg_is_snapped_only_if_its_values_are_far_apart(tmp_path):
    disc = np.hypot(*np.ogrid[-20:20, -20:20]) < 12
    path = save(tmp_path / "m.jpg", np.uint8(disc) * 255)
    assert read(path, (40, 40), snap_masks=True, **BINARY) == disc.tolist()
    with pytest.raises(InputError, match="too close"):
        read(save(path, np.uint8(disc) * 2), (40, 40), snap_masks=True)


def test_ones_in_one_channel_of_a_tiff_are_not_one_hot(tmp_path):
    tifffile.imwrite(tmp_path / "m.tif", np.dstack([WHITE // 255, ZERO, ZERO]), photometric="rgb")
    assert read(tmp_path / "m.tif") == (WHOLE > 0).tolist()


def test_too_many_classes_are_refused_before_any_mask_is_read(tmp_path):
    names = [f"kind {index}x" for index in range(4097)]
    save(tmp_path / "many.txt", "\n".join(names))
    for classes in (names, "many.txt"):
        with pytest.raises(InputError, match="4097 classes"):
            read(tmp_path / "missing.png", classes=classes)


def test_a_faint_smoothed_stroke_is_background(tmp_path):
    assert read(save(tmp_path / "m.png", WHOLE * 30), snap_masks=True, **BINARY) == ZERO.tolist()


def test_an_image_with_an_empty_band_is_named(tmp_path, check):
    data = folder(tmp_path, {"a": WHITE, "b": WHITE}, classes=["ground", "leaf"], holdout=0)
    for path in sorted((tmp_path / "i").iterdir()):
        bands = np.random.default_rng(0).random((*WHITE.shape, 3), np.float32)
        bands[..., 1] *= np.nan if path.stem == "b" else 1
        path.unlink(), tifffile.imwrite(path.with_suffix(".tif"), bands, photometric="rgb")
    assert sum(check(data)["pixels"].values()) == WHITE.size
    assert re.search(r"no pixel has data in every band.*b\.tif", check.err)
