from contextlib import contextmanager

import numpy as np
import pytest
from PIL import Image

from jcseg_jax import load_backbone
from jcseg_jax.config.files import load_config
from jcseg_jax.data.dataset import Dataset, Example
from jcseg_jax.data.demo import scene
from jcseg_jax.data.survey import survey
from jcseg_jax.features.encoder import Encoder
from jcseg_jax.features.tiles import Resolution
from jcseg_jax.training.pixels.probing import Probe
from jcseg_jax.training.pixels.scale import choose_resolution
from jcseg_jax.training.pixels.transformer import choose_encoder
from jcseg_jax.training.run import start_run
from tests.helpers import BACKBONE


class IdleEncoder(Encoder):
    def encode(self, *_):
        pytest.fail("An image was encoded.")


@contextmanager
def probe_of(tmp_path, pairs, *overrides):
    examples = [Example("", "", lambda i=i: i, lambda _, m=m: m) for i, m in pairs]
    checked = survey(Dataset(list("abcdefg"), {"train": examples}))["train"]
    config = load_config({"output": tmp_path, "cache": tmp_path, "data": {}}, overrides)
    with start_run(config) as run:
        yield Probe(run, checked)


def choose(tmp_path, pairs, *overrides, encoder=Encoder):
    with probe_of(tmp_path, pairs, *overrides) as probe:
        return choose_resolution(probe, encoder(load_backbone(BACKBONE)))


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
def test_what_the_user_sets_is_not_searched_for(tmp_path, setting, scale, size):
    resolution, _ = choose(tmp_path, enlarged_scenes(16, 128), setting, encoder=IdleEncoder)
    assert (resolution.scale, resolution.size) == (scale, size)


@pytest.mark.parametrize(("centred", "scenes"), [(True, False), (False, True)])
def test_a_middle_makes_no_scene_but_an_up_and_a_down_do(tmp_path, centred, scenes):
    rows, columns = np.indices((128, 128)) - 64
    masks = [np.hypot(rows, columns) < n if centred else rows > n - 36 for n in range(30, 42)]
    pairs = [(np.zeros((128, 128, 3), np.uint8), mask.astype(np.int16)) for mask in masks]
    resolution, found = choose(tmp_path, pairs, "features.zoom=1", encoder=IdleEncoder)
    assert (found, resolution.size is not None) == (scenes, scenes)


@pytest.mark.slow
@pytest.mark.parametrize("adds_much", [True, False])
def test_the_transformer_stays_only_if_it_earns_its_time(tmp_path, caplog, adds_much):
    costly, cheap = load_backbone(BACKBONE), load_backbone(BACKBONE)
    factor = np.float32(0 if adds_much else 1.001)
    cheap.restore({name: array * factor for name, array in cheap.arrays().items()}, "")
    pair, cnn = Encoder(costly), Encoder(cheap)
    with probe_of(tmp_path, [scene(0, index) for index in range(220)]) as probe:
        chosen = choose_encoder(probe, pair, cnn, Resolution(size=384))
    assert chosen is (pair if adds_much else cnn)
    assert ("DINOv2 is left out" in caplog.text) != adds_much


def test_a_small_set_keeps_the_transformer_unprobed(tmp_path):
    pair, cnn = (IdleEncoder(load_backbone(BACKBONE)) for _ in range(2))
    with probe_of(tmp_path, enlarged_scenes(16, 128)) as probe:
        assert choose_encoder(probe, pair, cnn, Resolution(size=384)) is pair
