import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from jcseg_jax.calibration.platt import platt_scaling


def test_matches_logistic_regression_on_platts_targets():
    random = np.random.default_rng(0)
    targets = random.choice([-1, 0, 1], (3000, 2), p=[0.85, 0.1, 0.05]).astype(np.int8)
    scores = (targets * [0.8, -0.5] + random.normal(size=(3000, 2))).astype(np.float32)
    a, b = platt_scaling(zip(np.split(scores, 3), np.split(targets, 3), strict=True), 2)

    x, positive = scores[targets[:, 0] != 0, :1], targets[targets[:, 0] != 0, 0] > 0
    goals = np.where(positive, 1 - 1 / (positive.sum() + 2), 1 / ((~positive).sum() + 2))
    peer = LogisticRegression(C=1e9, tol=1e-9).fit(
        np.r_[x, x], np.repeat([1, 0], len(x)), np.r_[goals, 1 - goals]
    )
    assert (a[0], b[0]) == pytest.approx((-peer.coef_[0, 0], -peer.intercept_[0]), rel=1e-3)
    assert a[1] < 0, "a sigmoid must rise even for an SVM that is worse than chance"
