"""One calibration of any model's scores."""

from collections.abc import Sequence
from typing import Any

from jcseg_jax.calibration.calibration import Calibration
from jcseg_jax.calibration.score_set import ScoreSet
from jcseg_jax.config.files import validate
from jcseg_jax.config.settings import CalibrationSettings, ScoreForm
from jcseg_jax.runtime.progress import log


def calibrate(
    scores: Any,
    labels: Any = None,
    *,
    tags: Any = None,
    channels_first: bool = False,
    void: int | Sequence[int] = -1,
    priors: Any = None,
    **settings: Any,
) -> Calibration:
    """Fits a sigmoid to each class so that the final labelling is best on an objective.

    Give it images that the model was not trained on. Printing the result says what to expect.

    Args:
        scores: Logits, probabilities or region scores: a folder of `.npz` files, or a sequence
            or an iterator of images or of batches. Each is an array from NumPy, JAX or PyTorch, a
            pair of scores and labels, or a dict. docs/calibration.md has the forms.
        labels: (H, W) class indices for each image. Smaller scores are enlarged bilinearly.
        tags: In place of `labels`: C booleans for each image.
        channels_first: Whether dense scores are (C, h, w), and not (h, w, C).
        void: Label values to ignore, besides -1.
        priors: Each class's share, or number, of the pixels that trained the model. Without
            them, the smooth search estimates them from the scores.
        **settings: Keys of the config's `calibration` section, such as `objective="mean_iou"`.

    Example:
        >>> import numpy as np
        >>> scores = np.array([[[[2.0, 0.0], [2.0, 1.5]]]])  # class 1 never wins
        >>> calibrate(scores, [[[0, 1]]]).apply(scores[0]).tolist()
        [[0, 1]]
    """
    form = {"channels_first": channels_first, "void": void, "priors": priors}
    result = calibrate_silently(scores, labels, tags, form, settings)
    if result.expected_gain == 0:
        log.warning(str(result).splitlines()[-1])
    return result


def calibrate_silently(
    scores: Any, labels: Any, tags: Any, form: dict[str, Any], settings: dict[str, Any]
) -> Calibration:
    """Does not warn that there is no gain, for callers that print the result."""
    checked = validate(CalibrationSettings, settings, "calibration.")
    data = ScoreSet(scores, labels, tags, validate(ScoreForm, form))
    return data.fit([checked])[0].calibration
