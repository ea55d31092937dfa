import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.export.graphs import exported


@pytest.mark.parametrize(
    "parts",
    [
        jnp.unstack,
        lambda x: jnp.unstack(x[:1]),
        lambda x: jnp.split(x.ravel(), [1, 4])[::-1],
        lambda x: (*jnp.unstack(x[:, :0]), x[0]),
        jax.jit(lambda x: (x[0, :0], x[1] * 2)),
    ],
    ids=["several", "one", "uneven", "all empty", "the first empty"],
)
def test_a_step_with_several_results_gives_each(parts):
    def joined(x):
        return jnp.concatenate([own for own in parts(x) if own.size])

    x = np.arange(6, dtype=np.float32).reshape(2, 3)
    np.testing.assert_array_equal(exported(joined, [x])[0], joined(x))
