"""The joint calibration of a map, from a few hundred weighted points.

So few points fix one number for each class, and no more. They also make the mean IoU a rough
function, so the argmax is softened, and the result is drawn towards no change.
"""

import numpy as np
import scipy  # Its parts load on first use.

from jcseg_jax.calibration.calibration import Calibration
from jcseg_jax.calibration.inputs.forms import logarithms

_SHARPNESS = 2.5
_PULL = 24  # over the number of points. It fades beyond a unit, so that gross faults are mended.
_USUAL_LEADS = (1, 4)  # of the best logit. Others are rescaled to these, for which the above hold.


def calibration_from(
    probabilities: np.ndarray, answers: np.ndarray, areas: np.ndarray
) -> Calibration:
    """A factor for each class's probability, under which the mean IoU is highest."""
    logits, classes = logarithms(probabilities).astype(float), probabilities.shape[1]
    lead = max(np.median(np.diff(np.sort(logits)[:, -2:])), 1e-6)
    unit = lead / np.clip(lead, *_USUAL_LEADS)
    logits, weights = logits / unit, areas[:, None] / areas.sum()
    truth, pull = answers[:, None] == np.arange(classes), _PULL / len(answers)

    def loss(offsets: np.ndarray) -> tuple[float, np.ndarray]:
        labels = scipy.special.softmax(_SHARPNESS * (logits + offsets), axis=1)
        hits = np.sum(weights * labels * truth, axis=0)
        unions = np.sum(weights * (labels + truth), axis=0) - hits + 1e-9
        ious = hits / unions
        gains = labels * weights * (truth * (1 + ious) - ious) / unions
        slopes = _SHARPNESS * np.sum(gains - labels * gains.sum(axis=1, keepdims=True), axis=0)
        penalty = pull * np.log1p(offsets**2).sum() / 2
        return penalty - ious.sum(), pull * offsets / (1 + offsets**2) - slopes

    # Where one class wins everywhere the loss is flat, so a second search starts from even logits.
    even = np.median(logits) - logits.mean(axis=0)
    results = (
        scipy.optimize.minimize(loss, start, jac=True, method="L-BFGS-B")
        for start in (np.zeros(classes), even)
    )
    offsets = min(results, key=lambda result: round(result.fun, 3)).x
    form = {"channels_first": False, "one_channel": False, "probabilities": True}
    return Calibration(-np.exp(unit * offsets), np.zeros(classes), form=form)
