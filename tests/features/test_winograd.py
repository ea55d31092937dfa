import jax
import numpy as np
import pytest

from jcseg_jax.features.winograd import convolve_quickly


@pytest.mark.parametrize(
    ("height", "size", "padding"), [(12, 3, 1), (13, 3, 1), (17, 3, 0), (3, 3, 1), (13, 5, 2)]
)
def test_it_is_the_plain_convolution(height, size, padding):
    random = np.random.default_rng(height)
    x, kernel = (
        random.normal(size=s).astype("f") for s in ((2, height, 5, 32), (size, size, 32, 4))
    )
    padded = np.pad(x, [(0, 0), (padding, padding), (padding, padding), (0, 0)])
    windows = np.lib.stride_tricks.sliding_window_view(padded, (size, size), axis=(1, 2))
    found = jax.jit(convolve_quickly, static_argnums=2)(x, kernel, padding)
    np.testing.assert_allclose(found, np.einsum("nyxcij,ijco->nyxo", windows, kernel), atol=5e-4)
