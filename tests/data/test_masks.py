import numpy as np
import pytest
import scipy.io
from PIL import Image

from jcseg_jax import InputError
from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.classes import classes_and_reader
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
    return (
        classes_and_reader(DataSettings(root=path.parent, **settings))[1].read(path, shape).tolist()
    )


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
