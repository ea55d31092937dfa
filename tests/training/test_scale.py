import numpy as np
import pytest
from PIL import Image

from jcseg_jax.config.files import load_config
from jcseg_jax.data.dataset import Dataset, Example
from jcseg_jax.data.demo import scene
from jcseg_jax.data.survey import survey
from jcseg_jax.supervision.known import supervision_of
from jcseg_jax.training.pixels.scale import choose_resolution
from jcseg_jax.training.run import start_run


def choose(tmp_path, pairs, *overrides):
    examples = [Example("", "", lambda i=i: i, lambda _, m=m: m) for i, m in pairs]
    checked = survey(Dataset(list("abcdefghij"), {"train": examples}))["train"]
    config = load_config({"output": tmp_path, "cache": tmp_path, "data": {}}, overrides)
    with start_run(config) as run:
        return choose_resolution(run, checked, supervision_of(checked))


def on_black(masks):
    return [(np.zeros((*mask.shape, 3), np.uint8), mask.astype(np.int16)) for mask in masks]


def enlarged_scenes(count, side):
    for index in range(count):
        image, labels = scene(0, index)
        image = np.asarray(Image.fromarray(image).resize((side, side), Image.Resampling.BICUBIC))
        yield image, labels.repeat(side // 128, 0).repeat(side // 128, 1)


def specks(count, side):
    """Dots of two pixels in noise, anywhere: shrinking loses them."""
    random = np.random.default_rng(0)
    for _ in range(count):
        labels = (random.random((side // 2, side // 2)) < 0.03).repeat(2, 0).repeat(2, 1)
        image = random.normal(90, 15, (side, side, 3)) + 110 * labels[..., None]
        yield image.clip(0, 255).astype(np.uint8), labels.astype(np.int16)


@pytest.mark.slow
def test_large_photos_of_scenes_are_shrunk(tmp_path):
    resolution, scenes = choose(tmp_path, enlarged_scenes(16, 1536))
    assert scenes and 128 <= resolution.size <= 640


@pytest.mark.slow
def test_fine_detail_keeps_its_resolution_at_any_image_size(tmp_path):
    resolution, scenes = choose(tmp_path, specks(2, 1000))
    assert not scenes and resolution.scale >= 1 and resolution.size is None
    assert len(resolution.tiles((1000, 1000))) > 1


@pytest.mark.slow
def test_a_large_picture_without_detail_is_shrunk_even_alone(tmp_path):
    random = np.random.default_rng(0)
    labels = (random.random((6, 6)) < 0.5).repeat(8, 0).repeat(8, 1)
    # The classes differ in a texture that is too coarse to be seen at full size.
    small = (128 + 100 * labels * (-1) ** np.indices((48, 48)).sum(axis=0)).astype(np.uint8)
    small = np.where(
        labels, small, random.choice(np.uint8([28, 228]), (12, 12)).repeat(4, 0).repeat(4, 1)
    )
    image = np.asarray(Image.fromarray(small).resize((2304, 2304), 0).convert("RGB"))
    resolution, _ = choose(tmp_path, [(image, labels.repeat(48, 0).repeat(48, 1).astype(np.int16))])
    assert resolution.scale < 0.7


@pytest.mark.parametrize(
    ("setting", "scale", "size"),
    [
        ("pixels.scale=0.7", 0.7, None),
        ("features.zoom=2", None, 256),
        ("features.size=100", None, 100),
    ],
)
def test_what_the_user_sets_is_kept(tmp_path, setting, scale, size):
    resolution, _ = choose(tmp_path, enlarged_scenes(16, 128), setting)
    assert (resolution.scale, resolution.size) == (scale, size)


@pytest.mark.parametrize(("centred", "scenes"), [(True, False), (False, True)])
def test_a_middle_makes_no_scene_but_an_up_and_a_down_do(tmp_path, centred, scenes):
    rows, columns = np.indices((128, 128)) - 64
    masks = [np.hypot(rows, columns) < n if centred else rows > n - 36 for n in range(30, 42)]
    resolution, found = choose(tmp_path, on_black(masks), "features.zoom=1")
    assert (found, resolution.size is not None) == (scenes, scenes)


@pytest.mark.parametrize(("side", "scenes"), [(64, False), (520, True)])
def test_objects_in_the_middle_are_resized_only_in_large_photos(tmp_path, side, scenes):
    sides = np.linspace(side, 1.5 * side, 6).astype(int)
    masks = [np.hypot(*(np.indices((n, n)) - n / 2)) < n / 4 for n in sides]
    assert choose(tmp_path, on_black(masks))[1] == scenes


@pytest.mark.parametrize(("thin_things", "size"), [(False, 192), (True, 288)])
def test_tiny_images_are_enlarged_more_for_thin_classes(tmp_path, thin_things, size):
    resolution, _ = choose(tmp_path, [scene(0, index, thin_things) for index in range(24)])
    assert resolution.working_shape((128, 128)) == (size, size)


@pytest.mark.parametrize(("width", "gaps", "scale"), [(4, 0, 1), (20, 0, 0.8), (4, -1, 0.7)])
def test_large_images_shrink_as_far_as_a_full_masks_classes_allow(tmp_path, width, gaps, scale):
    """Bands of that width, with the other class or nothing between them."""
    mask = np.full((2000, 2000), gaps)
    mask[:, (np.arange(2000) + 100) % 200 < width] = 1
    assert choose(tmp_path, on_black([mask]))[0].scale == pytest.approx(scale)
