"""What each backbone in the registry must do. It needs no published weights."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jcseg_jax.backbones.backbone import CROP
from jcseg_jax.backbones.registry import BACKBONES, empty_backbone
from jcseg_jax.features.maps import STRIDES
from jcseg_jax.regions.descriptors import RegionBatch
from jcseg_jax.regions.encoder import feature_maps, region_vectors
from tests.export.graphs import exported
from tests.helpers import lowers

CANVASES = np.zeros((2, 64, 96, 3), np.uint8)


@pytest.fixture(scope="module", params=BACKBONES)
def backbone(request):
    return empty_backbone(request.param)


def test_its_maps_are_as_it_declares(backbone):
    maps = jax.eval_shape(type(backbone).__call__, backbone, CANVASES)
    for own, stride, channels in zip(maps, backbone.strides, backbone.channels, strict=True):
        assert (own.shape[0], own.shape[3], own.dtype) == (2, channels, np.float32)
        margins = {
            points - side // stride for points, side in zip(own.shape[1:3], (64, 96), strict=True)
        }
        assert margins == {1} if backbone.strides == STRIDES else margins <= {-1, 0}


def test_it_gives_a_vector_for_a_crop(backbone):
    crops = np.zeros((3, CROP, CROP, 3), np.uint8)
    vectors = jax.eval_shape(type(backbone).embed, backbone, crops)
    assert vectors.ndim == 2 and len(vectors) == 3


def test_every_parameter_has_a_name_of_its_own(backbone):
    assert backbone.name in BACKBONES and len(backbone.arrays()) == len(jax.tree.leaves(backbone))


def test_it_describes_regions_on_accelerators(backbone):
    weights, structure = jax.tree.flatten(backbone)
    weights = [jax.ShapeDtypeStruct(weight.shape, weight.dtype) for weight in weights]

    def describe(weights, canvases, regions):
        maps = feature_maps(structure, weights, canvases)
        return region_vectors(structure, weights, maps, regions)

    regions = RegionBatch(np.zeros((2, 8, 4), np.float32), np.zeros((2, 8, 8, 12), np.float32))
    assert lowers(describe, weights, CANVASES, regions).out_avals[0].shape[:2] == (2, 8)


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n in BACKBONES if n not in ("alexnet", "vgg16")])
def test_its_export_gives_its_maps_for_canvases_of_several_shapes(name, quick_compiling):
    """The two classic backbones serve regions alone."""
    backbone, random = empty_backbone(name), np.random.default_rng(0)
    if transformer := getattr(backbone, "transformer", None):  # All its layers are alike.
        transformer.blocks, transformer.layers = transformer.blocks[:2], (1, 2)
    backbone.restore(
        {
            key: (random.random(own.shape, "f") - 0.5) * 3 / np.sqrt(own.size / own.shape[-1] + 4)
            for key, own in backbone.arrays().items()
        }
    )

    def flat(backbone, images):
        return jnp.concatenate([own.ravel() for own in backbone(images)])

    cases = [[random.integers(256, size=(1, *own, 3), dtype="u1")] for own in ((96, 32), (64, 96))]
    found = exported(lambda images: flat(backbone, images), *cases)
    np.testing.assert_allclose(found[1], jax.jit(flat)(backbone, *cases[1]), atol=0.03, rtol=1e-3)
