"""A calibration under JAX's transformations, beside the same in NumPy."""

import subprocess
import sys

import jax
import numpy as np
import pytest

from jcseg_jax import Calibration, InputError, calibrate
from tests.helpers import ROOT, brute_labels, network_logits, random_scores

A, B = -np.array([1, 2, 0.5, 1]), np.array([0, 1, -1, -2.0])
LOGITS = network_logits(images=2)[0]
apply = jax.jit(Calibration.apply, static_argnames=("size", "channels_first"))


@pytest.mark.parametrize("size", [None, (32, 40), (8, 10)])
@pytest.mark.parametrize(
    ("form", "scores"),
    [
        ({}, LOGITS),
        ({"channels_first": True}, np.moveaxis(LOGITS[0], -1, 0)),
        ({"one_channel": True}, LOGITS[..., 1]),
        ({"one_channel": True, "probabilities": True}, np.linspace(0, 1, 320).reshape(16, 20, 1)),
    ],
)
def test_dense_scores_under_jit(form, scores, size):
    classes = 2 if form.get("one_channel") else 4
    calibration = Calibration(A[:classes], B[:classes] / 4, loss=0.1, form=form)
    expected = calibration.apply(scores, size=size)
    assert len(np.unique(expected)) > 1
    np.testing.assert_array_equal(apply(calibration, scores, size=size), expected)


@pytest.mark.parametrize("fused", [False, True])
def test_regions_under_jit(fused):
    calibration, image = Calibration(A, B), random_scores(0)[1]
    image |= {"pixel_scores": LOGITS[0, :3, :4], "region_weight": 2.0} if fused else {}
    np.testing.assert_array_equal(jax.jit(calibration.apply)(image), calibration.apply(image))


def test_stacked_calibrations_run_under_vmap_and_share_a_compilation(lowered):
    calibrations = [Calibration(A, B * k, loss=k / 10) for k in range(3)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *calibrations)
    together = jax.vmap(lambda calibration: calibration.apply(LOGITS[1]))(stacked)
    np.testing.assert_array_equal(together, [apply(c, LOGITS[1]) for c in calibrations])
    assert lowered.count("apply") == 1


def test_a_wrong_shape_is_named_under_jit_too():
    with pytest.raises(InputError, match="for 4 classes"):
        apply(Calibration(A, B), LOGITS[..., :3])


def test_it_is_a_pytree_even_if_jax_is_imported_later():
    program = """if True:
        import sys
        from jcseg_jax import Calibration
        calibration = Calibration.plain(3)
        assert "jax" not in sys.modules
        import jax
        assert len(jax.tree.leaves(calibration)) == 2
    """
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True)


def test_forests_may_be_padded_and_need_not_be_binary():
    random = np.random.default_rng(0)
    image = {
        "superpixels": np.arange(5)[None],
        "parents": np.array([[5, 5, 5, 6, 4, 6, 6, 7], [5, 1, 5, 5, 5, 5, 6, 7]]),
        "scores": random.normal(size=(2, 8, 4)),
        "labels": random.integers(4, size=(1, 5)),
    }
    fit = calibrate([image])
    np.testing.assert_array_equal(fit.apply(image), brute_labels(image, fit.a, fit.b))
    assert fit.loss < fit.initial_loss
