"""An accelerator takes several tiles at a time."""

from dataclasses import replace

import numpy as np

from jcseg_jax.data.demo import scene
from jcseg_jax.features.encoder import Encoder, padded_count
from jcseg_jax.features.tiles import Resolution
from tests.helpers import grid_scores


def test_a_lone_image_is_not_padded_to_a_batch(monkeypatch):
    monkeypatch.setattr("jax.default_backend", lambda: "gpu")
    assert [padded_count(images) for images in (1, 2, 8, 9)] == [1, 8, 8, 16]


def test_tiles_in_batches_get_the_scores_that_they_get_alone(fused, monkeypatch):
    side, encode, sizes = fused[2].scorer.resolution.size, Encoder.encode, []
    scorer = replace(fused[2].scorer, resolution=Resolution(1, tile=(side, side)), views=2)
    image = np.hstack([scene(1, index)[0][:side] for index in range(2)])
    tiles, alone = len(scorer.resolution.tiles(image.shape)), grid_scores(scorer, image)

    def watched(encoder, canvases):
        sizes.append(len(canvases))
        return [encode(encoder, [canvas])[0] for canvas in canvases]

    monkeypatch.setattr("jcseg_jax.model.pixel_scorer.batch_size", lambda: tiles - 1)
    monkeypatch.setattr(Encoder, "encode", watched)
    np.testing.assert_array_equal(grid_scores(scorer, image), alone)
    assert tiles > 2 and sorted(sizes) == [1, 1, tiles - 1, tiles - 1]
