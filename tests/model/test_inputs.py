"""A model takes an image as it took its training images, marks it as unlike them, or refuses it."""

import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image, ImageFilter
from scipy import ndimage

from jcseg_jax import InputError
from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.band_names import band_order, common_names
from jcseg_jax.data.demo import scene
from jcseg_jax.data.images import render
from jcseg_jax.data.looks import Appearance, look_of
from jcseg_jax.data.rasters.axes import ArrayStack
from jcseg_jax.data.rasters.decoding import PictureFile
from jcseg_jax.data.rasters.depth import STATED
from jcseg_jax.data.rasters.pixel_size import PixelSize
from jcseg_jax.data.rasters.raster import Raster, raster_of_array
from jcseg_jax.data.reading import find_reading, reading_for
from jcseg_jax.model.inputs import Inputs
from tests.helpers import save
from tests.objects.cells import cells
from tests.rasters.scenes import NAMES, TRUTH, reflectances

VALUES = reflectances(TRUTH)
SCENE = Raster(VALUES, is_map=True, band_names=NAMES, pixel_size=PixelSize(30, 30, "m"))
PHOTOS = [scene(0, index)[0] for index in range(16)]
NOISE = np.random.default_rng(0).poisson(2, VALUES.shape)


def trained_on(*rasters):
    reading = reading_for(DataSettings(), rasters)
    return Inputs(reading, Appearance.of([look_of(render(r, "", reading)) for r in rasters]))


def stored(values, scale=None, offset=0.0, **fields):
    stated = {"scales": (scale,) * 6, "offsets": (offset,) * 6} if scale else {}
    return replace(SCENE, values=values, **stated, **fields)


def assert_read_alike(inputs, raster, reference):
    image, expected = inputs.prepare(raster, "a"), inputs.prepare(reference, "a")
    np.testing.assert_allclose(image.rgb, expected.rgb, atol=1)
    if expected.curves:
        np.testing.assert_allclose(image.bands(), expected.bands(), atol=0.01)
    assert image.unlike == expected.unlike == ""


@pytest.mark.parametrize(
    ("trained", "given", "order"),
    [
        ("B02 B03 B8A", "b8a b2 b3", [1, 2, 0]),
        ("red nir", "blue NIR green Red", [3, 1]),
        ("red nir", "red swir", [0, None]),
        ("T33_2020_B2 T33_2020_B3", "T34_2021_B3 T34_2021_B2", [1, 0]),
        ("B2 B3 B4", "B1 B2 B3", [1, 2, None]),
        ("DAPI GFP", "Channel_1 Channel_2", [0, 1]),
        ("red nir -", "Band_3 nir red", [2, 1, 0]),
        ("red red", "red red", [0, 1]),
        ("DAPI", "GFP", [None]),
    ],
)
def test_bands_are_found_by_name(trained, given, order):
    assert band_order(trained.split(), given.split()) == order


def test_a_name_that_differs_among_the_training_images_is_dropped():
    assert common_names([("red", "May"), ("red", "June")]) == ("red", "")


@pytest.mark.parametrize(
    "raster",
    [
        stored(VALUES[..., ::-1], band_names=NAMES[::-1]),
        stored(np.dstack([NOISE[..., 0], VALUES]).astype("i2"), band_names=("coast", *NAMES)),
        stored(VALUES, band_names=()),
        stored(VALUES / 1e4, 1e4),
        stored(2 * VALUES + 1000, 0.5, -500),
        stored(VALUES + 1000, 1e-4, -0.1),  # as Sentinel-2 has it
        stored(((VALUES / 1e4 + 0.2) / 2.75e-5).round().astype("u2"), 2.75e-5, -0.2),  # and Landsat
        stored(VALUES, 1e-4, -0.1),  # The training file had that offset too.
        stored(VALUES, 1e-4),  # The training file held the same counts, and did not say so.
    ],
)
def test_the_same_scene_is_read_the_same_however_it_is_stored(raster):
    assert_read_alike(trained_on(SCENE), raster, SCENE)


@pytest.mark.parametrize(
    "raster",
    [stored(VALUES), stored(VALUES / 1e4), stored(VALUES + 1000, 1e-4, -0.1), stored(VALUES, 1e-4)],
)
def test_a_stated_scale_holds_beside_true_units_and_lost_tags(raster):
    assert_read_alike(trained_on(trained := stored(VALUES, 1e-4)), raster, trained)


@pytest.mark.parametrize("values", [VALUES, VALUES + 1000, VALUES / 1e4])
def test_a_stated_offset_holds_beside_counts_with_and_without_it(values):
    trained = stored(VALUES + 1000, 1e-4, -0.1)
    assert_read_alike(trained_on(trained), stored(values), trained)


def test_training_images_are_brought_to_one_order_and_scale():
    other = stored(VALUES[..., ::-1] + 1000, 1e-4, -0.1, band_names=NAMES[::-1])
    alone, both = trained_on(first := stored(VALUES, 1e-4)), trained_on(first, other)
    np.testing.assert_allclose(both.reading.curves, alone.reading.curves, rtol=0.01)


@pytest.mark.parametrize(
    ("raster", "cause"),
    [
        (stored(VALUES / 1e4), "factor of roughly 10000"),
        (stored(VALUES // 10), "their units"),
        (stored(VALUES * 16.0), "their units"),
        (stored(VALUES * 3.6 + 7273), "their units"),
        (stored((VALUES - VALUES.mean()) / VALUES.std()), "their units"),
        (stored(VALUES / [1, 1, 1, 1, 1, 1e4]), "band 6 holds"),
        (stored(VALUES / [1, 1, 1, 1, 1, 100] + [0, 0, 0, 0, 0, 273]), "band 6 holds"),
        (stored((VALUES // 20).astype("u1")), "has 8 bits"),
        (stored(VALUES[..., ::-1], band_names=()), "another order"),
        (stored(VALUES[..., 1:], band_names=NAMES[1:]), "lacks the band 'blue'"),
        (stored(VALUES, band_names=(*NAMES[:5], "cirrus")), "lacks the band 'heat'"),
        (stored(VALUES[..., :3], band_names=()), "training images have 6"),
        (stored(VALUES, pixel_size=PixelSize(500, 500, "m")), "are 500 m wide.*Resample it"),
    ],
)
def test_what_the_model_cannot_have_meant_is_refused_unless_the_user_insists(raster, cause):
    inputs = trained_on(SCENE)
    with pytest.raises(InputError, match=f"^a: .*{cause}.*--insist"):
        inputs.prepare(raster, "a")
    assert replace(inputs, insist=True).prepare(raster, "a").shape == TRUTH.shape


@pytest.mark.parametrize(
    "values",
    [0 * VALUES, NOISE, VALUES[:20, :20], VALUES[:1, :1], VALUES // 2, 0 * VALUES - 9999]
    + [VALUES * (label == TRUTH)[..., None] for label in (0, 1)]
    + [np.where(TRUTH[..., None] > 0, 16000, VALUES)],
)
def test_dark_empty_cloudy_and_one_class_parts_are_taken(values):
    assert trained_on(SCENE).prepare(stored(values), "a").shape == values.shape[:2]


def test_a_few_clouds_are_marked():
    values = VALUES.copy()
    values[:12, :12, 1] = 9000
    assert trained_on(SCENE).prepare(stored(values), "a").unlike == "with new values in band 2"


def test_a_model_of_an_earlier_release_judges_by_its_curves():
    inputs = trained_on(SCENE)
    inputs = replace(inputs, appearance=Appearance.of_reading(inputs.reading))
    assert not inputs.prepare(SCENE, "a").unlike
    with pytest.raises(InputError, match="their units"):
        inputs.prepare(stored(VALUES / 1e4), "a")


@pytest.mark.parametrize(
    ("size", "extent", "unlike"),
    [
        ((10, 10, "m"), (43, 43), ""),
        ((0.06, 0.03, "km"), (256, 128), ""),
        ((31, 30, "m"), (128, 128), ""),
        ((90, 90, "m"), (384, 384), "3.0 times coarser"),
        ((5, 5, "unit"), (128, 128), ""),
    ],
)
def test_an_image_is_seen_at_the_trained_pixel_size(size, extent, unlike):
    image = trained_on(SCENE).prepare(stored(VALUES, pixel_size=PixelSize(*size)), "a")
    assert (image.extent, image.unlike) == (extent, unlike)


@pytest.mark.parametrize("factor", [1, 1.0, 4, 16, 256, 257, 1 / 255])
@pytest.mark.parametrize("bands", [3, 5])
def test_bytes_that_were_saved_wider_are_read_as_they_were(factor, bands):
    dark = np.dstack([PHOTOS[0], PHOTOS[1]])[..., :bands] // (3 if factor > 4 else 1)
    dark[0, :40] = 255 * (factor == 4)
    wider = dark.astype("u2") * factor
    assert_read_alike(trained_on(Raster(dark)), Raster(wider), Raster(dark))


@pytest.mark.parametrize("values", [PHOTOS[0] * 11.3, PHOTOS[0] / 60 - 2, PHOTOS[0] * np.uint16(7)])
def test_a_deep_image_of_unknown_white_is_refused_by_a_model_of_bytes(values):
    with pytest.raises(InputError, match="white is unknown"):
        trained_on(Raster(PHOTOS[0])).prepare(Raster(values), "a")


def test_two_round_values_are_not_taken_for_a_dark_picture():
    values = np.uint16(640 + 2560 * TRUTH[..., None])
    assert trained_on(Raster(PHOTOS[0])).prepare(Raster(values), "a").rgb.max() == 200


def test_a_dim_exposure_is_marked_and_not_refused():
    photos = [16 * photo.clip(8).astype("u2") for photo in PHOTOS[:3]]
    assert "darker" in trained_on(*map(Raster, photos)).prepare(Raster(photos[0] // 8), "a").unlike


def test_bytes_in_16_bits_are_refused_by_a_model_of_the_full_range():
    photos = [photo.clip(8).astype("u2") for photo in PHOTOS[:3]]
    with pytest.raises(InputError, match="their units"):
        trained_on(*(Raster(257 * photo) for photo in photos)).prepare(Raster(photos[0]), "a")


def test_a_model_of_pictures_finds_its_colours_by_name_and_refuses_other_bands():
    inputs, bands = trained_on(Raster(PHOTOS[0])), np.dstack([PHOTOS[0], PHOTOS[1]])[..., ::-1]
    named = Raster(bands, band_names=("a", "b", "c", "Blue", "Green", "Red"))
    assert_read_alike(inputs, named, Raster(PHOTOS[0]))
    with pytest.raises(InputError, match="has 6 bands"):
        inputs.prepare(Raster(bands), "a")


@pytest.mark.parametrize(
    ("change", "word"),
    [
        (lambda photo: photo // 2, "darker"),
        (lambda photo: photo // 4 + 190, "paler"),
        (lambda photo: photo[..., [1, 1, 1]], "greyer"),
        (lambda photo: Image.fromarray(photo).filter(ImageFilter.GaussianBlur(3)), "blurrier"),
    ],
)
def test_a_photo_that_drifts_is_taken_and_marked(change, word, caplog):
    inputs = trained_on(*map(Raster, PHOTOS[1:]))
    assert not inputs.prepare(Raster(PHOTOS[0]), "a").unlike and not caplog.text
    assert word in inputs.prepare(Raster(np.asarray(change(PHOTOS[0]))), "b").unlike
    assert "b: is unlike the training images" in caplog.text


FILLED = np.stack([photo[..., 0] for photo in PHOTOS[:4]])
EMPTY = np.full_like(FILLED[[0] * 9], 5)
BLURRED = ndimage.gaussian_filter(FILLED, (0, 3, 3))


@pytest.mark.parametrize(
    ("slices", "axes", "choice", "mark"),
    [
        ([*EMPTY, *FILLED], "ZYX", None, None),
        ([*FILLED, FILLED[0] // 3], "ZYX", None, None),
        ([[*EMPTY, *FILLED]] * 2, "TZYX", None, None),
        ([*EMPTY, *FILLED // 3], "ZYX", None, r"darker.* in 13 of 13"),
        ([*EMPTY, *BLURRED], "ZYX", None, r"blurrier in 13 of 13"),
        (EMPTY, "ZYX", None, r"flatter.* in 9 of 9"),
        ([*FILLED, EMPTY[0]], "TYX", None, r"darker.* in 1 of 5"),
        ([*FILLED, EMPTY[0]], "ZYX", "slices", r"darker.* in 1 of 5"),
        ([FILLED, FILLED, FILLED // 3], "TZYX", None, r"darker.* in 4 of 12"),
    ],
)
def test_a_volume_is_marked_as_a_whole_and_a_film_by_any_frame(slices, axes, choice, mark, caplog):
    inputs = trained_on(*(Raster(photo[..., :1]) for photo in PHOTOS))
    list(
        replace(inputs, stack=choice or STATED).prepare_slices(
            ArrayStack(np.array(slices), axes), "a"
        )
    )
    assert re.search(mark, caplog.text) if mark else not caplog.text


def test_a_stack_is_converted_and_refused_as_a_whole():
    grey = np.stack([photo[..., 0] for photo in PHOTOS[:5]])
    grey[0], grey[2] = grey[0] > 128, 0  # Alone, the first would pass for bytes.
    inputs = trained_on(Raster(grey[1, ..., None]))
    slices = inputs.prepare_slices(ArrayStack(grey * np.uint16(64), "ZYX"), "a")
    np.testing.assert_array_equal([image.rgb[..., 0] for _, image in slices], grey)
    with pytest.raises(InputError, match="white is unknown"):
        next(inputs.prepare_slices(ArrayStack(grey * 9.5, "ZYX"), "a"))


@pytest.mark.parametrize("no_data", [None, -9999])
def test_a_border_of_zeros_has_no_data_whatever_the_file_says(no_data):
    border = np.indices(TRUTH.shape).sum(axis=0) < 90
    clipped, plain = stored(VALUES * ~border[..., None], no_data=no_data), trained_on(SCENE)
    for inputs in plain, trained_on(clipped):
        np.testing.assert_array_equal(inputs.prepare(clipped, "a").missing, border)
        np.testing.assert_allclose(inputs.reading.curves, plain.reading.curves, rtol=0.3)


def test_zeros_are_data_in_terrain_and_under_a_microscope():
    heights = np.random.default_rng(0).uniform(0, 300, (*TRUTH.shape, 3)) * TRUTH[..., None]
    for raster in stored(heights, band_names=()), Raster(VALUES * TRUTH[..., None]):
        assert trained_on(raster).prepare(raster, "a").missing is None


def test_an_array_has_the_no_data_of_the_training_files():
    values = np.where(TRUTH[..., None] > 0, np.uint16(65535), VALUES).astype("u2")
    inputs = trained_on(stored(values, no_data=65535))
    np.testing.assert_array_equal(inputs.prepare(Raster(values), "a").missing, TRUTH > 0)


def with_gap(values, band, filler, rows=np.s_[:20]):
    values = values.astype(np.result_type(values, np.min_scalar_type(filler)))
    values[rows, :, band] = filler
    return values


GAP = np.indices(TRUTH.shape)[0] < 20


@pytest.mark.parametrize(
    "raster",
    [
        stored(with_gap(VALUES, 3, np.nan)),
        stored(with_gap(VALUES, 3, -9999)),
        stored(with_gap(VALUES, 3, 0), no_data=0),
        stored(with_gap(VALUES, 3, 0) / 1e4, 1e4, no_data=0),
        stored(with_gap(VALUES, 3, 65535)[..., ::-1], band_names=NAMES[::-1], no_data=65535),
        raster_of_array(np.ma.masked_equal(with_gap(VALUES, 3, 1), 1)),
    ],
)
def test_a_gap_in_one_band_is_no_data(raster):
    image = trained_on(SCENE).prepare(raster, "a")
    np.testing.assert_array_equal(image.missing, GAP)
    assert image.unlike == "with gaps in band 4"
    np.testing.assert_array_equal(trained_on(raster).prepare(raster, "a").missing, GAP)


def test_in_bytes_a_gap_is_no_data_among_bands_and_not_among_colours():
    bands = with_gap((VALUES // 32).clip(1, 255).astype("u1"), 1, 0)
    for count, missing in (6, GAP), (3, None):
        raster = Raster(bands[..., :count], no_data=0, is_map=True)
        np.testing.assert_array_equal(trained_on(raster).prepare(raster, "a").missing, missing)


def test_a_gap_does_not_count_in_a_band_that_is_not_read_or_holds_flags():
    extra = np.dstack([with_gap(VALUES, 0, 0)[..., 0], VALUES])
    named = stored(extra, band_names=("coast", *NAMES), no_data=0)
    assert trained_on(SCENE).prepare(named, "a").missing is None
    quality = stored(np.dstack([VALUES[..., :5], 8 * GAP]).astype("i2"), no_data=0)
    assert trained_on(quality).prepare(quality, "a").missing is None


def test_a_band_that_was_half_empty_in_training_is_needed():
    inputs = trained_on(stored(with_gap(VALUES, 3, -9999, rows=np.s_[50:])))
    np.testing.assert_array_equal(inputs.prepare(stored(with_gap(VALUES, 3, -9999))).missing, GAP)


@pytest.mark.parametrize("filler", [0, 65535])
def test_a_filler_that_the_file_does_not_declare_is_a_gap_if_training_never_came_near(filler):
    raster = stored(with_gap(VALUES.astype("u2"), 3, filler))
    clean = trained_on(stored(VALUES.astype("u2")))
    np.testing.assert_array_equal(clean.prepare(raster).missing, GAP)
    assert trained_on(raster).prepare(raster).missing is None


def test_a_blank_channel_is_marked():
    inputs = trained_on(*(channels(np.dstack([stains(seed)] * 3)) for seed in range(3)))
    blank = with_gap(np.dstack([stains(3)] * 3), 5, 0, rows=np.s_[:])
    assert inputs.prepare(channels(blank)).unlike


def test_a_file_without_a_pixel_size_that_looks_enlarged_is_asked_for_one(caplog):
    enlarged = ndimage.zoom(VALUES, (3, 3, 1), order=1)
    assert "pixel size" in trained_on(SCENE).prepare(stored(enlarged, pixel_size=None)).unlike
    assert "--pixel-size" in caplog.text


@pytest.mark.parametrize("filler", [np.nan, 0])
def test_an_empty_band_is_refused_unless_the_user_insists(filler):
    inputs, raster = trained_on(SCENE), stored(with_gap(VALUES, 3, filler, rows=np.s_[:]))
    with pytest.raises(InputError, match=r"has no data in band 4.*--insist"):
        inputs.prepare(raster, "a")
    assert replace(inputs, insist=True).prepare(raster, "a").missing is None


def stains(seed):
    """A camera's 12 bits: nuclei on a dark ground, and an even second stain."""
    random = np.random.default_rng(seed)
    nuclei = 150 + 1800 * (cells(seed)[1] > 0) + random.poisson(30, (96, 96))
    return np.dstack([nuclei, random.normal(1100, 60, nuclei.shape)]).astype("u2")


def channels(values):
    return Raster(values, paged=True)


@pytest.mark.parametrize(
    "change",
    [lambda v: v * 16, lambda v: v * 4, lambda v: v / 4095, lambda v: v / np.float32(65535)],
)
def test_a_cameras_counts_are_found_again_after_a_shift_or_a_division(change):
    inputs = trained_on(*(channels(stains(seed)) for seed in range(3)))
    assert_read_alike(inputs, channels(change(stains(3))), channels(stains(3)))


@pytest.mark.parametrize(("trained_step", "exposure"), [(16, 5), (1, 3)])
def test_brighter_counts_that_are_round_are_not_taken_for_shifted_ones(trained_step, exposure):
    inputs = trained_on(*(channels(stains(s) // trained_step * trained_step) for s in range(3)))
    brighter = stains(3) * exposure // 16 * 16
    np.testing.assert_array_equal(inputs.prepare(channels(brighter), "a").values, brighter)


def test_a_dim_image_in_shares_of_the_full_scale_is_restored():
    dim = stains(3) // 4
    image = trained_on(channels(stains(0))).prepare(channels(dim / 65535), "a")
    np.testing.assert_allclose(image.values, dim, atol=0.01)


def test_two_swapped_channels_are_refused_and_an_absent_stain_is_not():
    inputs = trained_on(*(channels(stains(seed)) for seed in range(3)))
    with pytest.raises(InputError, match="another order"):
        inputs.prepare(channels(stains(3)[..., ::-1]), "a")
    unstained = stains(3) // np.uint16([1, 6])
    crowded = np.dstack([np.where(np.arange(96) < 80, 1100, stains(3)[..., 0]), unstained[..., 1]])
    assert all(inputs.prepare(channels(values), "a").unlike for values in (unstained, crowded))


def test_pages_that_do_not_fit_are_asked_for_their_axes():
    with pytest.raises(InputError, match=r"has 2 bands.*'axes': 'ZYX'"):
        trained_on(Raster(PHOTOS[0])).prepare(channels(PHOTOS[0][..., :2]), "a")


@pytest.mark.parametrize("colour", [(0, 0, 1), (0, 1, 0), (1, 0, 1)])
@pytest.mark.parametrize("bands", [1, 3])
def test_a_model_of_grey_images_reads_one_that_was_saved_in_its_stains_colour(
    tmp_path, colour, bands
):
    grey = cells(0)[0][..., None]
    file = PictureFile(save(tmp_path / "a.png", grey.repeat(bands, 2).squeeze()))
    inputs = trained_on(file.decode())
    assert find_reading(DataSettings(), [SimpleNamespace(file=file)]) == inputs.reading
    tinted, table = grey * np.uint8(colour), np.uint8(np.outer(range(256), colour))
    for raster in Raster(tinted), Raster(grey, palette=table):
        assert_read_alike(inputs, raster, Raster(grey))
    np.testing.assert_array_equal(
        trained_on(Raster(PHOTOS[0])).prepare(Raster(tinted), "a").rgb, tinted
    )
