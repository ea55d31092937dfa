import jax
import numpy as np
import pytest
from PIL import Image

from jcseg_jax import load_backbone
from jcseg_jax.data.demo import scene
from jcseg_jax.data.rendering import Rendering
from jcseg_jax.features.encoder import Encoder
from jcseg_jax.features.maps import FeatureMaps
from jcseg_jax.features.tiles import Resolution, cut, grid_shape, tile_starts
from jcseg_jax.model.blending import blend_weights


@pytest.mark.parametrize("seed", range(30))
def test_tiles_cover_the_image_and_their_shares_sum_to_one(seed):
    random = np.random.default_rng(seed)
    tile = tuple((32 * random.integers(4, 27, 2)).tolist())
    resolution = Resolution(scale=random.uniform(0.1, 2), tile=tile)
    shape = tuple(random.integers(1, 1500, 2).tolist())
    working = resolution.working_shape(shape)
    down, across = map(blend_weights, working, tile)
    total = np.zeros(grid_shape(working))
    for one in resolution.tiles(shape):
        assert one.shape == tile and one.top % 32 == one.left % 32 == 0
        total[one.cells] += np.outer(down[one.top], across[one.left])
    np.testing.assert_allclose(total, 1, atol=1e-5)


@pytest.mark.parametrize("side", [128, 256, 640])
def test_a_tiles_share_fades_in_without_a_jump(side):
    for length in range(side + 32, 4 * side, 32):
        for start, shares in blend_weights(length, side).items():
            whole = np.zeros(length // 2)
            whole[start // 2 :][: len(shares)] = shares
            assert np.abs(np.diff(whole)).max() < 0.07
        assert np.diff(tile_starts(length, side)).max() <= side - 32


def test_the_tile_fits_the_training_images():
    assert Resolution(scale=1.5).tiled_for([(320, 480)] * 3).tile == (480, 704)
    large = Resolution(scale=1).tiled_for([(2000, 3000), (900, 700)])
    assert max(large.tile) <= 832 and large.working_shape((2000, 3000)) == (1984, 3008)
    assert len(Resolution(size=640).tiles((3000, 4000))) == 1
    assert len(Resolution(size=1600).tiles((3000, 4000))) > 1


def test_a_tile_is_a_crop_of_the_resized_image_and_mirrors_beyond_it():
    image = Image.fromarray(scene(0, 0)[0][:40])
    tiles = Resolution(scale=2.5, tile=(128, 128)).tiles((40, 128))
    whole = np.asarray(image.resize((320, 96), Image.Resampling.BICUBIC))
    whole = np.concatenate([whole, whole[::-1]])
    assert len(tiles) == 3
    for tile in tiles:
        np.testing.assert_allclose(
            cut(Rendering(np.asarray(image)), tile), whole[:128, tile.left :][:, :128], atol=2
        )


def test_stored_maps_are_within_half_a_step_of_the_backbones():
    backbone, canvas = load_backbone(), scene(0, 0)[0][:96, :96]
    (maps,) = Encoder(backbone).encode([canvas])
    exact = jax.jit(lambda own, images: own(images))(backbone, canvas[None])
    assert maps.canvas == (96, 96)
    for stored, (true,) in zip(FeatureMaps.from_arrays(maps.arrays()).values(), exact, strict=True):
        errors, spans = np.abs(stored - np.asarray(true)), np.ptp(np.asarray(true), axis=(0, 1))
        assert (errors <= spans / 510 + 1e-3).all()
