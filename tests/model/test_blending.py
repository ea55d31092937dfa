import numpy as np

from jcseg_jax.features.tiles import Resolution
from jcseg_jax.model.blending import blend


def test_tiles_are_blended_back_into_their_places():
    tiles = Resolution(scale=1, tile=(128, 160)).tiles((416, 512))
    whole = np.random.default_rng(0).normal(size=(208, 256, 3)).astype(np.float32)
    bands = list(blend((tile, whole[tile.cells]) for tile in tiles))
    assert len(bands) > 2 and max(map(len, bands)) == 64
    np.testing.assert_allclose(np.concatenate(bands), whole, atol=1e-5)


def test_tiles_that_disagree_meet_without_a_seam():
    tiles = Resolution(scale=1, tile=(384, 384)).tiles((672, 672))
    scored = [(tile, np.full((192, 192, 1), tile is tiles[0], "f")) for tile in tiles]
    scores = np.concatenate(list(blend(scored)))
    assert scores[0, 0] == 1 and scores[-1, -1] == 0
    assert max(np.abs(np.diff(scores, axis=axis)).max() for axis in (0, 1)) < 0.03
