"""One calibration of any model's scores."""

from typing import Any

from jcseg_jax.calibration.calibration import Calibration, calibration_of
from jcseg_jax.calibration.score_set import ScoreSet
from jcseg_jax.config.files import validate
from jcseg_jax.config.settings import CalibrationSettings


def calibrate(scores: Any, labels: Any = None, *, tags: Any = None, **settings: Any) -> Calibration:
    """Fits a sigmoid to each class so that the final labelling is best on an objective.

    Args:
        scores: A folder of `.npz` files, or a sequence of dicts with the same keys, or a sequence
            of dense (H, W, C) arrays. docs/calibration.md has the formats.
        labels: With arrays: (H, W) class indices for each image; -1 is void.
        tags: In place of `labels`: C booleans for each image.
        **settings: Keys of the config's `calibration` section, such as `objective="mean_iou"`.

    Example:
        >>> import numpy as np
        >>> scores = np.array([[[[2.0, 0.0], [2.0, 1.5]]]])  # class 1 never wins
        >>> calibrate(scores, [[[0, 1]]]).apply(scores[0]).tolist()
        [[0, 1]]
    """
    checked = validate(CalibrationSettings, settings, "calibration.")
    return calibration_of(ScoreSet(scores, labels, tags).fit([checked])[0])
