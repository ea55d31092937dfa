from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jcseg_jax.backbones.layers import convolve
from jcseg_jax.backbones.winograd import convolve_quickly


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


def test_its_gradient_is_the_plain_ones():
    random = np.random.default_rng(0)
    x, kernel = (random.normal(size=s).astype("f") for s in ((1, 13, 3, 32), (3, 3, 32, 2)))

    def gradients(function):
        return jax.jit(jax.grad(lambda *both: jnp.sin(function(*both)).sum(), (0, 1)))(x, kernel)

    ours = gradients(partial(convolve_quickly, padding=1))
    plain = gradients(partial(convolve, stride=1, padding=(1, 1)))
    for found, expected in zip(ours, plain, strict=True):
        np.testing.assert_allclose(found, expected, atol=2e-3)
