"""Calibrates any model's scores: once, or in a batch of experiments."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jcseg_jax.calibration import measures
from jcseg_jax.calibration.batches import BatchResult
from jcseg_jax.calibration.calibration import Calibration
from jcseg_jax.calibration.score_set import ScoreSet
from jcseg_jax.config.files import validate
from jcseg_jax.config.settings import CalibrationSettings, ScoreForm
from jcseg_jax.errors import InputError, about
from jcseg_jax.runtime.progress import Callback, listening, log, tell


def calibrate(
    scores: Any,
    labels: Any = None,
    *,
    tags: Any = None,
    channels_first: bool = False,
    void: int | Sequence[int] = -1,
    priors: Any = None,
    callback: Callback | None = None,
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
        callback: A function that gets an `Event` for each step and each measurement.
        **settings: Keys of the config's `calibration` section, such as `objective="mean_iou"`.

    Example:
        >>> scores = np.array([[[[2.0, 0.0], [2.0, 1.5]]]])  # class 1 never wins
        >>> calibrate(scores, [[[0, 1]]]).apply(scores[0]).tolist()
        [[0, 1]]
    """
    checked = validate(CalibrationSettings, settings, "calibration.")
    form = validate(ScoreForm, {"channels_first": channels_first, "void": void, "priors": priors})
    with listening(callback):
        result = ScoreSet(scores, labels, tags, form).fit([checked])[0].calibration
        for sweep, loss in enumerate(result.losses):
            tell("calibration", sweep, result.sweeps, loss=loss)
    if result.expected_gain == 0:
        log.warning(str(result).splitlines()[-1])
    return result


def calibrate_batch(
    scores: Any,
    experiments: Iterable[Mapping[str, Any]],
    *,
    labels: Any = None,
    tags: Any = None,
    test_scores: Any = None,
    test_labels: Any = None,
    test_tags: Any = None,
    channels_first: bool = False,
    void: int | Sequence[int] = -1,
    priors: Any = None,
    callback: Callback | None = None,
    **settings: Any,
) -> BatchResult:
    """Runs `calibrate` once for each experiment, in batches that share one compilation.

    Args:
        scores, labels, tags, channels_first, void, priors, callback: As for `calibrate`.
        experiments: Settings that differ, such as `[{"a_start": -3}, {"subset": 0.5}]`.
        test_scores, test_labels, test_tags: Held-out images, in any form that `scores`, `labels`
            and `tags` take. Columns that start with `test_` measure what `apply` gives for them.
        **settings: Settings that the experiments share.

    Example:
        >>> scores = np.array([[[[2.0, 0.0], [2.0, 1.5]]]])
        >>> objectives = [{"objective": "mean_iou"}, {"objective": "dice"}]
        >>> [row["loss"] for row in calibrate_batch(scores, objectives, labels=[[[0, 1]]]).rows]
        [0.0, 0.0]
    """
    experiments = list(experiments)
    checked = [
        validate(CalibrationSettings, settings | dict(experiment), f"experiment {index}: ")
        for index, experiment in enumerate(experiments)
    ]
    if len({experiment.memory_gb for experiment in checked}) != 1:
        raise InputError("Expected at least one experiment, and one memory_gb for all of them.")
    form = validate(ScoreForm, {"channels_first": channels_first, "void": void, "priors": priors})
    varied = list(dict.fromkeys(key for experiment in experiments for key in experiment))
    with listening(callback):
        train = ScoreSet(scores, labels, tags, form)
        test = _test_set(train, (test_scores, test_labels, test_tags), form)
        batch = _run_batch(train, test, checked, varied)
        for done, row in enumerate(batch.rows, 1):
            numbers = {key: value for key, value in row.items() if isinstance(value, int | float)}
            tell("batch", done, len(checked), **numbers)
    return batch


def _run_batch(
    train: ScoreSet, test: ScoreSet | None, checked: list[CalibrationSettings], varied: list[str]
) -> BatchResult:
    fits, counts = zip(*train.fit(checked), strict=True)
    estimated: dict[str, float] = next((fit.expected for fit in fits if fit.expected), {})
    floored = sorted({int(floor["class"]) for fit in fits for floor in fit.floors})
    rows = [
        {"experiment": index}
        | {key: getattr(checked[index], key) for key in varied}
        | {"initial_loss": fit.initial_loss, "loss": fit.loss, "sweeps": fit.sweeps}
        | _metrics("", counts[index], train.weak, floored)
        | {f"expected_{name}": fit.expected.get(name) for name in estimated}
        for index, fit in enumerate(fits)
    ]
    argmax: dict[str, float] = {}
    if test:
        with about("test_scores"):
            tested = test.counts_under([*fits, Calibration.plain(test.classes)])
        for row, totals in zip([*rows, argmax], tested, strict=True):
            row |= _metrics("test_", totals, test.weak, floored)
    return BatchResult(rows, list(fits), varied, argmax)


def _test_set(train: ScoreSet, columns: tuple[Any, Any, Any], form: ScoreForm) -> ScoreSet | None:
    if all(column is None for column in columns):
        return None
    with about("test_scores"):
        if columns[0] is None:
            raise InputError("is missing, but there are test_labels or test_tags.")
        test = ScoreSet(*columns, form)
        if test.classes != train.classes:
            raise InputError(f"has {test.classes} classes, and scores {train.classes}.")
    return test


def _metrics(prefix: str, counts: np.ndarray, weak: bool, floored: list[int]) -> dict[str, float]:
    values = measures.overall(counts, weak)
    if not weak:
        values |= {"dice": measures.mean_dice(counts), "area_error": measures.area_error(counts)}
    by_class = measures.per_class(counts, tags=True)
    values |= {f"{name}_{label}": by_class[name][label] for label in floored for name in by_class}
    return {prefix + name: float(value) for name, value in values.items()}
