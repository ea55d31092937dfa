"""What the page is shown of an image."""

import io

import numpy as np
import pytest
import tifffile
from PIL import Image

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.interactive.images import Images
from jcseg_jax.paint.pictures import Channel, Pictures
from tests.paint.client import IMAGES, MASKS
from tests.paint.scenes import write_map

DISCS = MASKS[0] == 2


def shown(images, index=0, channels=(), **settings):
    pictures = Pictures(Images(images, DataSettings(**settings)))
    photo = pictures.photo(index, Window.whole(DISCS.shape), channels)
    return np.array(Image.open(io.BytesIO(photo)))


def test_an_ordinary_photo_is_shown_as_it_is():
    np.testing.assert_array_equal(shown([IMAGES[0]]), IMAGES[0])


@pytest.mark.parametrize(("kind", "top"), [("uint8", 240), ("uint16", 30_000), ("float32", 0.9)])
def test_a_channel_that_is_30_times_dimmer_is_seen(kind, top):
    image = np.dstack([top * ~DISCS, top / 30 * DISCS, 0 * DISCS]).astype(kind)
    photo = shown([image])
    assert photo[~DISCS, 0].min() >= 240 and photo[DISCS, 1].min() >= 240
    assert not photo[..., 2].any()


def test_each_stack_has_its_own_contrast_which_its_slices_share(tmp_path):
    noise = np.random.default_rng(0).integers(0, 10, (3, *DISCS.shape))
    stack = (noise + np.array([1000 * DISCS, 0 * DISCS, 500 * DISCS])).astype(np.uint16)
    for name, gain in (("bright", 30), ("dim", 1)):
        tifffile.imwrite(
            tmp_path / f"{name}.tif", gain * stack, imagej=True, metadata={"axes": "ZYX"}
        )
    levels = [np.median(shown(tmp_path, index)[DISCS]) for index in range(6)]
    np.testing.assert_allclose(levels, [254, 1, 127] * 2, atol=2)


def test_a_few_spots_stand_out_from_the_noise():
    image = np.random.default_rng(0).normal(400, 10, DISCS.shape).astype(np.uint16)
    image[60:62, 60:62] = 900
    photo = shown([image])[..., 0]
    assert photo[60, 60] == 255 and np.sum(photo > 150) == 4


def test_channels_are_coloured_hidden_and_brightened():
    image = np.dstack([DISCS, ~DISCS, DISCS, DISCS, ~DISCS]).astype(np.uint16) * 900
    assert shown([image], bands=[4, 5, 2])[32, 32].tolist() == [255, 0, 0]
    hidden = Channel(colour="#ffffff", shown=False)
    photo = shown([image], channels=[hidden] * 4 + [Channel(colour="#ff8000", gain=0.2)])
    assert photo[0, 0].tolist() == [51, 25, 0] and not photo[DISCS].any()


def test_a_map_opens_on_data_and_its_no_data_is_transparent(tmp_path):
    pictures = Pictures(Images(write_map(tmp_path / "map.tif"), DataSettings()))
    facts, _ = pictures.overview(0)
    assert [window["no_data"] > 0.99 for window in facts["windows"]] == [True, False, False] * 3
    assert facts["windows"][5]["box"] == [2800, 1400, 1400, 1400]
    assert pictures.first() == 2
    photo = Image.open(io.BytesIO(pictures.photo(1, Window(0, 0, 1400, 1400))))
    assert (np.array(photo)[..., 3] == 255 * (np.arange(1400) >= 400)).all()
