import jax
import numpy as np

from jcseg_jax.regions import pooling


def test_means_over_masks_and_boxes_are_those_of_the_upsampled_grid():
    grid = np.random.default_rng(0).random((4, 5, 2), np.float32)
    # Points lie every 8 cells from the corner, and each cell takes its nearest.
    centres = grid[(np.arange(24) + 4) // 8][:, (np.arange(32) + 4) // 8].transpose(2, 0, 1)
    mask = np.zeros((1, 24, 32), np.float32)
    mask[0, 3:12, 10:30] = 1
    expected = centres[:, 3:12, 10:30].mean(axis=(1, 2))[None]
    grid, mask, box = jax.device_put(
        (grid, mask, np.float32([[3 / 24, 10 / 32, 12 / 24, 30 / 32]]))
    )
    np.testing.assert_allclose(pooling.mask_mean(grid, mask), expected, atol=1e-5)
    np.testing.assert_allclose(pooling.box_mean(grid, box), expected, atol=1e-5)
