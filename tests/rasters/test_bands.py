import numpy as np
import pytest

from jcseg_jax import InputError, Segmenter, fit
from jcseg_jax.data.rasters.curves import curved, curves_of
from jcseg_jax.heads.blend import Blend
from tests.rasters.scenes import QUICK, patches, told_by_band

TRUTHS = [patches(seed) for seed in range(3)]


def told_by_a_tiny_step(truth, seed):
    """40 in 60,000. The bright rows and the dark ones give the range, and have no class."""
    values = np.random.default_rng(seed).normal(30000 + 40 * truth, 8)
    values[:4], values[-4:] = 60000, 0
    return values.astype(np.uint16)


def strokes_of(truth):
    strokes = np.full(truth.shape, -1)
    strokes[16::32] = truth[16::32]
    return strokes


@pytest.mark.parametrize("make", [told_by_band, told_by_a_tiny_step])
@pytest.mark.parametrize("masks", [False, True])
@pytest.mark.slow
def test_each_head_reads_every_band_at_full_depth(make, masks, tmp_path):
    *images, new = (make(truth, seed=seed) for seed, truth in enumerate(TRUTHS))
    labels = TRUTHS[:2] if masks else [*map(strokes_of, TRUTHS[:2])]
    # The backbone is shown nothing that tells the classes apart.
    shown = {"bands": [1, 2, 3]} if make is told_by_band else {"intensity_range": [0, 1e6]}
    fit(images, labels, **shown, **QUICK).save(tmp_path)
    model = Segmenter.load(tmp_path)
    assert np.mean((model.predict(new) == TRUTHS[2])[4:-4]) > 0.92
    if masks:
        head, (one,) = model.scorer.head, model.scorer.features(model.inputs.prepare(new))
        assert isinstance(head, Blend)
        found = head.decoder.scores(one.maps, one.tile.heights).argmax(axis=2)
        assert np.mean((found == TRUTHS[2][::2, ::2])[2:-2]) > 0.92


def test_bands_may_come_first_or_masked_and_their_number_must_fit():
    values, hole = told_by_band(TRUTHS[0]), np.eye(128, dtype=bool)
    model = fit(np.moveaxis(values, 2, 0), strokes_of(TRUTHS[0]), axes="CYX", **QUICK)
    labels = model.predict(values)
    np.testing.assert_array_equal(model.predict(np.moveaxis(values, 2, 0), axes="CYX"), labels)
    masked = np.ma.array(values, mask=np.dstack([hole] * 8))
    np.testing.assert_array_equal(model.predict(masked) < 0, hole)
    with pytest.raises(InputError, match="training images have 8"):
        model.predict(values[..., :6])


@pytest.mark.parametrize("seed", range(5))
def test_a_curve_rises_and_is_the_same_in_any_units(seed):
    random = np.random.default_rng(seed)
    samples = np.dstack([random.lognormal(size=900), random.integers(0, 3, 900), np.ones(900)])
    values = np.sort(samples, axis=1)
    own, other = (curved(one, curves_of(one[0]), None) for one in (values, 1e4 * values - 77))
    np.testing.assert_allclose(own, other, atol=1e-5)
    assert (np.diff(own, axis=1) >= 0).all() and own.min() >= -0.5 and own.max() <= 1.5
    assert len(np.unique(own[..., 1])) == 3
