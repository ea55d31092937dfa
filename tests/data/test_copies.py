"""Images are known by what they show."""

import io

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from skimage import data

from jcseg_jax.data.copies import groups_of, matches
from jcseg_jax.data.fingerprints import SAMPLED, Fingerprints, fingerprint_of, packed
from jcseg_jax.store.checksums import digest

PHOTO = data.astronaut()[::2, ::2]
PINNED = "d8c0b7102f968883b70e49d26cd0eb0922abb58e"
PINNED_SYMMETRIC = "f14e1d4e3eea31fcee72fff08f304a408589fe44"


def fingerprints(images):
    return Fingerprints.of(map(fingerprint_of, images)).images


def resaved(image, size=None):
    Image.fromarray(image).resize(size or image.shape[1::-1]).save(file := io.BytesIO(), "jpeg")
    return np.asarray(Image.open(file))


def as_rgb(grey):
    return np.dstack([grey.clip(0, 255).astype(np.uint8)] * 3)


def nuclei(seed):
    random = np.random.default_rng(seed)
    spots = ndimage.distance_transform_edt(random.random((96, 96)) > 0.0006) < 5
    return as_rgb(random.normal(4, 1, spots.shape) + 50 * ndimage.gaussian_filter(1.0 * spots, 1))


def road(seed):
    return as_rgb(np.random.default_rng(seed).normal(np.linspace(90, 150, 96), 12, (96, 96)))


def turned(image, angle, zoom=1.0, shear=0.0):
    """About its centre, with black corners."""
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    matrix = np.array([[cos, sin + shear, 0], [-sin, cos, 0], [0, 0, zoom]]) / zoom
    centre = (np.array(image.shape) - 1) / 2
    return resaved(ndimage.affine_transform(image, matrix, centre - matrix @ centre, order=1))


def colony(seed):
    spots = np.random.default_rng(seed).random((160, 200)) < 0.002
    return as_rgb(10 + 5000 * ndimage.gaussian_filter(1.0 * spots, 2.5))


def groups(images, names=None):
    names = names or [f"{index}.png" for index in range(len(images))]
    return groups_of(fingerprints(images), names, names).tolist()


@pytest.mark.parametrize("image", [PHOTO, nuclei(0), road(0)], ids=["photo", "nuclei", "road"])
@pytest.mark.parametrize(
    "change",
    [
        np.copy,
        resaved,
        lambda image: resaved(image, (180, 150)),
        lambda image: (1.1 * image + 15).clip(0, 255).astype(np.uint8),
        lambda image: resaved(np.roll(image, (3, -2), (0, 1))),
        lambda image: resaved(np.rot90(image)),
        lambda image: image[:, ::-1],
        lambda image: image[30:90, 11:70],
        lambda image: image[20:90, 11:75][:, ::-1],
        lambda image: np.rot90(image[20:90, 11:75]),
    ],
)
def test_a_changed_copy_is_known(image, change):
    others = fingerprints([nuclei(1), road(1), image, data.coffee()[::4, ::4]])
    assert [one.other for one in matches(fingerprint_of(change(image))[None], others)] == [2]


@pytest.mark.parametrize("image", [PHOTO, colony(0)], ids=["photo", "colony"])
@pytest.mark.parametrize(
    "change",
    [
        lambda image: turned(image, 12),
        lambda image: turned(image, 140),
        lambda image: turned(image, 0, zoom=1.4),
        lambda image: turned(image, 0, zoom=0.75),
        lambda image: turned(image[:, ::-1], -10, zoom=1.15, shear=0.15),
        lambda image: resaved(image[20:150, 10:140][::-1]),
    ],
)
def test_a_rotated_or_zoomed_copy_is_known_also_to_a_saved_model(image, change):
    others = [colony(1), road(1), image, data.coffee()[::4, ::4]]
    saved = Fingerprints.restored(Fingerprints.of(map(fingerprint_of, others)).arrays())
    assert not saved.images["sketch"].any()
    assert matches(fingerprints([change(image)]), saved.images) == [(0, 2, None, False)]
    assert groups([*others, change(image)], [*"abcde"]) == [0, 1, 2, 3, 2]


def test_black_corners_do_not_hide_a_faint_texture():
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(3, 160, 160)), (0, 2, 2))
    images = [as_rgb(140 + 30 * plane) for plane in noise]
    framed = np.asarray(Image.fromarray(images[1]).rotate(25, Image.Resampling.BILINEAR, True))
    assert groups([*images, resaved(framed)], [*"abcd"]) == [0, 1, 2, 1]


def test_a_model_without_the_optional_arrays_knows_its_plain_copies():
    arrays = Fingerprints.of(map(fingerprint_of, [road(0), PHOTO])).arrays()
    names = "digest", "shape", "layout", "detail", "hashes", "places", "learned"
    saved = Fingerprints.restored({f"seen_{name}": arrays[f"seen_{name}"] for name in names})
    images = fingerprints([resaved(PHOTO), road(0)[10:80, 20:], colony(0)])
    assert sorted(matches(images, saved.images)) == [(0, 1, None, True), (1, 0, (-10, -20), False)]


def test_pictures_of_a_lattice_stay_apart():
    random, (y, x) = np.random.default_rng(0), np.indices((128, 128))
    images = []
    for angle in [0] * 6 + [*random.uniform(0, np.pi, 6)]:
        axes = (x + 1j * y) * np.exp(1j * angle) / 2.5 + random.uniform(0, 6, 2) @ [1, 1j]
        images.append(as_rgb(random.normal(120 + 45 * (np.cos(axes.real) + np.cos(axes.imag)), 8)))
    assert groups(images, [*"abcdefghijkl"]) == list(range(12))
    assert groups(images[:6]) == list(range(6))  # Nor are they frames.


@pytest.mark.parametrize("shape", [(1, 1), (2, 700), (900, 3), (9, 9)])
def test_an_image_of_any_shape_has_a_fingerprint(shape):
    images = fingerprints([as_rgb(np.random.default_rng(0).uniform(0, 255, shape)), PHOTO])
    assert matches(images[:1], images[1:]) == matches(images[1:], images[:1]) == []


def test_a_crop_of_a_dark_image_is_known_by_its_noise():
    dark = [as_rgb(np.random.default_rng(seed).normal(4, 0.6, (128, 128))) for seed in range(6)]
    found = matches(fingerprint_of(dark[2][30:100, 11:80])[None], fingerprints(dark))
    assert [(one.other, one.corner) for one in found] == [(2, (-30, -11))]


def test_images_that_only_look_alike_stay_apart():
    stamped = [road(seed) for seed in range(100, 110)]
    for image in stamped:
        image[:30, :60] = PHOTO[:30, :60]
    empty = [np.zeros((96, 96, 3), np.uint8)] * 5
    images = [
        *map(nuclei, range(30)),
        *map(road, range(30)),
        *map(colony, range(10)),
        *stamped,
        *empty,
    ]
    assert groups(images) == list(range(len(images)))


def test_roboflows_names_tell_of_copies():
    stems = ["a_jpg", "b_jpg", "a_jpg", "a_png", "b_jpg"]
    names = [f"{stem}.rf.{digest(index)[:32]}.jpg" for index, stem in enumerate(stems)]
    assert groups([*map(road, range(5))], names) == [0, 1, 0, 2, 1]


def test_clips_in_one_numbering_are_told_apart():
    clips = [PHOTO, data.coffee()[::2, ::2], data.chelsea()]
    frames = [resaved(clip[50:146, 20 * at : 20 * at + 96]) for clip in clips for at in range(5)]
    assert groups(frames) == [0] * 5 + [1] * 5 + [2] * 5


def test_frames_that_only_resemble_the_next_are_a_sequence():
    noise = np.random.default_rng(0).normal(size=(24, 96, 96))
    frames = [as_rgb(128 + 400 * one) for one in ndimage.gaussian_filter(noise, (0.6, 2, 2))]
    assert set(groups(frames)) == {0}
    assert len(set(groups(frames, [f"{7 * at % 24}.png" for at in range(24)]))) > 20


def test_fingerprints_are_saved_whole_and_never_change():
    image = as_rgb(np.arange(40 * 50).reshape(40, 50) ** 2 % 251)
    marks = image[..., 0] > 99
    saved = Fingerprints(fingerprints([image, PHOTO]), [packed(marks), ""])
    loaded = Fingerprints.restored(saved.arrays())
    saved.images["detail"] *= SAMPLED
    saved.images["sketch"] = 0
    # Views beside their places would show the picture, so their order must tell nothing.
    assert (np.diff(loaded.images["views"][..., -1].astype(int)) >= 0).all()
    for images in (saved.images, loaded.images):
        for found in images:
            order = np.lexsort([found["mirrored"], *found["views"].T])
            found["views"], found["mirrored"] = found["views"][order], found["mirrored"][order]
    np.testing.assert_array_equal(loaded.images, saved.images)
    np.testing.assert_array_equal(loaded.learned_pixels(0), marks)
    assert loaded.learned_pixels(1).all() and Fingerprints.restored({}) is None
    first = fingerprint_of(image)
    assert digest(int(first["digest"]), first["hashes"], first["places"]) == PINNED
    assert first["detail"][30, 20:28].tolist() == [0, 1, -3, -3, 1, 2, -1, -1]
    assert digest(first["symmetric_hashes"], first["symmetric_places"]) == PINNED_SYMMETRIC
    spots = fingerprint_of(colony(0))
    np.testing.assert_allclose(spots["ends"][0], [[12.5, -30.5], [12.6, 36.2]], atol=0.1)
    np.testing.assert_allclose(spots["views"][0, :6], [2, -10, 13, -1, 3, 5], atol=1)
