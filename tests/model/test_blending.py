import numpy as np
import pytest

from jcseg_jax.calibration.upsampling import enlarge, joined
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.features.tiles import Resolution
from jcseg_jax.model.blending import blend, blended, tiles_for


def test_tiles_are_blended_back_into_their_places():
    tiles = Resolution(scale=1, tile=(128, 160)).tiles((416, 512))
    whole = np.random.default_rng(0).normal(size=(208, 256, 3)).astype(np.float32)
    bands = list(blend((tile, whole[tile.cells]) for tile in tiles))
    assert len(bands) > 2 and max(map(len, bands)) == 64
    np.testing.assert_allclose(np.concatenate(bands), whole, atol=1e-5)


@pytest.mark.parametrize("seed", range(20))
def test_a_window_has_the_scores_that_it_has_in_the_whole_image(seed):
    random = np.random.default_rng(seed)
    shape = tuple(random.integers(20, 500, 2))
    tiles = Resolution(scale=random.uniform(0.5, 2), tile=(128, 160)).tiles(shape)
    scores = {tile: random.normal(size=(64, 80, 2)).astype(np.float32) for tile in tiles}
    whole = enlarge(np.concatenate([*blend(scores.items())]), shape)
    corner = random.integers(shape)
    window = Window.between(*corner, *random.integers(corner, shape) + 1)
    needed = ((tile, scores[tile]) for tile in tiles_for(window, shape, tiles))
    np.testing.assert_array_equal(joined(blended(needed, shape, window)), whole[window.slices()])


def test_tiles_that_disagree_meet_without_a_seam():
    tiles = Resolution(scale=1, tile=(384, 384)).tiles((672, 672))
    scored = [(tile, np.full((192, 192, 1), tile is tiles[0], "f")) for tile in tiles]
    scores = np.concatenate(list(blend(scored)))
    assert scores[0, 0] == 1 and scores[-1, -1] == 0
    assert max(np.abs(np.diff(scores, axis=axis)).max() for axis in (0, 1)) < 0.03
