"""A user's function as the backbone."""

import numpy as np
import pytest

from jcseg_jax import InputError, Segmenter, Session, fit, selective_search
from jcseg_jax.backbones.function import FunctionBackbone
from jcseg_jax.cli import main
from jcseg_jax.config.files import load_config
from jcseg_jax.data.demo import CLASSES, scene
from jcseg_jax.features.encoder import Encoder
from jcseg_jax.features.maps import STRIDES
from jcseg_jax.regions.encoder import RegionEncoder
from jcseg_jax.training.regions.vectors import VectorCache
from tests.helpers import ROOT, block_features, demo_config

IMAGE, TRUTH = scene(0, 0)


def backbone_of(function, revision=None):
    return FunctionBackbone.of(function, "function", revision)


def places(rows, columns, height, width, on_border=False):
    """A map that holds where its points lie, in pixels."""
    grid = np.stack(np.indices((rows, columns)), axis=2)[None] + 0.5 * (not on_border)
    return grid * (height, width) / (np.array([rows, columns]) - on_border)


@pytest.mark.parametrize(
    ("grid", "stride", "on_border"),
    [
        (lambda side: side, 2, False),
        (lambda side: side // 8, 8, False),
        (lambda side: round(side / 14), 16, False),
        (lambda side: 12, 16, False),
        (lambda side: side // 16 + 1, 16, True),
    ],
)
def test_a_map_of_any_size_lies_where_its_pixels_do(grid, stride, on_border):
    def function(images):
        sides = images.shape[1:3]
        return places(*map(grid, sides), *sides, on_border)

    backbone, images = backbone_of(function), np.zeros((1, 96, 160, 3), np.uint8)
    maps = Encoder(backbone).encode(images)[0].values()
    assert [found.shape for found in maps] == [
        (96 // step + 1, 160 // step + 1, 3 if step < stride else 2) for step in STRIDES
    ]
    assert backbone.channels == tuple(found.shape[2] for found in maps)
    found = maps[STRIDES.index(stride)]
    expected = places(*found.shape[:2], 96, 160, on_border=True)[0]
    np.testing.assert_allclose(found[1:-1, 1:-1], expected[1:-1, 1:-1], atol=1.5)


def test_the_cache_shares_features_only_under_a_revision_and_if_they_agree():
    def large_only(images):
        """No probe could tell it from `block_features`."""
        return block_features(images) * (1 + (images.shape[1] > 1000))

    for key in (lambda net: Encoder(net).key, lambda net: VectorCache(RegionEncoder(net, 64)).key):
        assert key(backbone_of(block_features)) != key(backbone_of(large_only))
        first = key(backbone_of(block_features, "1"))
        assert key(backbone_of(block_features, "1")) == first != key(backbone_of(large_only, "2"))
        assert key(backbone_of(lambda images: block_features(images) * 1.001, "1")) != first


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda images: images.transpose(0, 3, 1, 2), "channels must come last"),
        (lambda images: images.reshape(1, -1, 768), "Reshape a transformer's patch tokens"),
        (lambda images: [], "Return one array"),
        (lambda images: {"map": images}, "is not an array of numbers"),
        (lambda images: images * np.nan, "NaN"),
        (lambda images: np.random.default_rng().random(images.shape), "other features each time"),
        (lambda images: np.zeros((1, 12, 12, images.shape[2] // 16)), "of \\[16\\] for others"),
    ],
)
def test_a_wrong_result_is_explained(function, cause):
    with pytest.raises(InputError, match=f"features.backbone.*{cause}"):
        backbone_of(function).precomputed(IMAGE[None])


def test_what_a_function_cannot_do_is_refused(tmp_path):
    config = demo_config(tmp_path, {"backbone": block_features})
    for override in ("finetune.steps=5", "features.weights=file"):
        with pytest.raises(InputError, match="a function has its own weights"):
            load_config(config, [override])
    with pytest.raises(InputError, match="cannot hold a function"):
        Session([IMAGE], CLASSES, features=config["features"]).show(tmp_path / "painted")
    assert not list(tmp_path.iterdir())


def test_a_saved_model_asks_for_its_function_and_knows_it_again(tmp_path, capsys):
    folder = ROOT / "tests/saved/function_9"
    model = Segmenter.load(folder, backbone=lambda images: block_features(images) * 1.005)
    assert np.mean(model.predict(IMAGE) == np.load(folder / "labels.npz")["labels"]) > 0.99
    for other in (lambda x: block_features(x[..., ::-1]), lambda x: block_features(x)[..., :4]):
        with pytest.raises(InputError, match="other features than this function gives"):
            Segmenter.load(folder, backbone=other)
    with pytest.raises(InputError, match="holds its own backbone"):
        Segmenter.load(ROOT / "tests/saved/version_9", backbone=block_features)
    assert main(["export", str(folder), "--out", str(tmp_path / "model.onnx")]) == 2
    assert "block_features, which no file holds" in capsys.readouterr().err


@pytest.mark.slow
def test_fit_and_a_session_learn_from_the_functions_features(tmp_path):
    def oracle(images):
        """Nothing in the colours tells the classes apart."""
        return np.eye(2)[(places(8, 8, 8, 8).sum(axis=3) > 8).astype(int)].repeat(len(images), 0)

    image, truth = np.full_like(IMAGE, 128), np.add(*np.indices(TRUTH.shape)) // 136
    strokes = np.where(np.indices(truth.shape)[0] % 16 == 8, truth, -1)
    settings = {"features": {"backbone": oracle}, "pixels": {"views": 1}, "cache": tmp_path}
    session = Session([image], ["a", "b"], **settings)
    session.set_strokes(0, strokes)
    for model in (fit(image, strokes, **settings), session.model()):
        model.save(tmp_path / "run", overwrite=True)
        labels = Segmenter.load(tmp_path / "run", backbone=oracle).predict(image)
        assert np.array_equal(labels, model.predict(image)) and np.mean(labels == truth) > 0.9


@pytest.mark.slow
def test_regions_pool_a_functions_maps_from_an_image_as_from_its_tile():
    backbone, forest = backbone_of(block_features), selective_search(IMAGE)
    (maps,) = Encoder(backbone).encode([IMAGE])
    whole, tiled = (
        RegionEncoder(backbone, size).describe([source], [[forest]])[0]
        for size, source in ((128, IMAGE), (None, maps))
    )
    np.testing.assert_allclose(whole, tiled, atol=0.02)
