"""Every calibration that a trained model carries."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from jcseg_jax.calibration.adjustment import LogitAdjustment
from jcseg_jax.calibration.calibration import Calibration
from jcseg_jax.calibration.confidence import fit_temperatures
from jcseg_jax.calibration.goals import floors_of, image_draws
from jcseg_jax.calibration.image_scores import ImageScores
from jcseg_jax.calibration.measures import PIXEL_METRICS
from jcseg_jax.calibration.pixel_sample import PixelSample
from jcseg_jax.calibration.platt import platt_scaling
from jcseg_jax.calibration.search.constraints import constrain
from jcseg_jax.calibration.search.data import CalibrationData
from jcseg_jax.calibration.search.searches import fit_calibrations
from jcseg_jax.config.settings import CalibrationSettings
from jcseg_jax.errors import InputError
from jcseg_jax.heads.linear.linear import PRIOR_POWER
from jcseg_jax.joint.objectives import TAG_OBJECTIVES
from jcseg_jax.model.saving import Calibrated
from jcseg_jax.store.cache import Arrays
from jcseg_jax.supervision.known import Supervision
from jcseg_jax.training.regions.split import RegionSplit
from jcseg_jax.training.run import Run

_GATHERED = 1_000_000  # scores, for the temperatures
# Class accuracy alone floods a picture with rare classes, and pixel accuracy alone erases them.
# With less of the latter, held-out pictures had more specks than the plain argmax's.
PICTURE_BLEND = {"class_accuracy": 1.0, "pixel_accuracy": 8.0, "mean_iou": 1.0}


def refuse_unknowable(settings: CalibrationSettings, known: Supervision) -> None:
    if settings.is_constrained and known.tags_only.any():
        raise InputError(
            "calibration: area, min_recall and min_precision need pixel labels for every image, "
            "since labels that are guessed from tags promise nothing."
        )
    if settings.objective == "area" and known.scribbled:
        raise InputError(
            "calibration.objective: area needs full masks, since strokes do not tell how large a "
            "class is. Label a few images whole."
        )


def calibrate_regions(
    run: Run, split: RegionSplit, svms: Arrays, classes: list[str], has_areas: bool
) -> Calibrated:
    """On all training images, as in the paper."""
    rows, settings = split.rows(svms["weights"]), run.config.calibration
    data = CalibrationData(
        rows, classes, run.config.calibration_memory_gb, run.devices, from_svms=True
    )

    def fit(experiments: Sequence[CalibrationSettings]) -> list[Calibration]:
        return [fitted.calibration for fitted in fit_calibrations(data, experiments)]

    weak = run.config.supervision == "weak"
    if not weak and settings.objective is None:
        settings = settings.changed(objective="class_accuracy")
    run.resolved["calibration.objective"] = settings.objective or TAG_OBJECTIVES[0].__name__
    fits = _fit_all(settings, () if weak else [*PIXEL_METRICS] + ["area"] * has_areas, fit)
    fits["joint"] = _on_seen_images(fits["joint"])
    calibrations = _carried(Calibration(svms["platt_a"], svms["platt_b"]), fits)
    if weak:
        return Calibrated(calibrations, {})
    size = sum(image.scores.size for image in rows)
    step = 1 + int(run.devices.total(np.array(size))) // _GATHERED
    pairs = [np.stack([row.scores, row.pixels], 1)[i % step :: step] for i, row in enumerate(rows)]
    sample = run.devices.gather(np.concatenate(pairs))
    return Calibrated(calibrations, fit_temperatures(sample[:, 0], sample[:, 1], calibrations))


def calibrate_pixels(
    run: Run,
    sample: PixelSample,
    pixels: np.ndarray,
    classes: list[str],
    has_areas: bool = False,
    is_seen: bool = False,
) -> Calibrated:
    """Every host holds the whole sample. `pixels` are the classes' counts in training.

    Only full masks tell the classes' true areas. `is_seen` says that no image was held out.
    """
    settings = run.config.calibration.without_floors()
    settings = settings.changed(objective=settings.objective or PICTURE_BLEND)
    run.resolved["calibration.objective"] = settings.objective
    numbers = np.unique(sample.images)
    adjustment = LogitAdjustment(sample.drawn(image_draws(settings, numbers)[0]), pixels)

    def search(experiments: Sequence[CalibrationSettings]) -> list[Calibration]:
        counts = (sample.labels[:, None] == np.arange(len(classes))) * sample.weights[:, None]
        images = (sample.images == number for number in numbers)
        rows = [ImageScores(sample.scores[marks], counts[marks]) for marks in images]
        memory_gb = run.config.calibration_memory_gb
        data = CalibrationData(rows, classes, memory_gb, dense=True, priors=pixels.tolist())
        return [fitted.calibration for fitted in fit_calibrations(data, experiments)]

    def fit_alone(asked: CalibrationSettings) -> Calibration:
        if asked.objective == "area":
            return adjustment.fit(asked, classes)
        if asked.class_weights or asked.bootstraps:  # These are about each class's own offset.
            return search([asked])[0]
        is_plain = asked.changed(objective=None) == CalibrationSettings()
        if has_areas and is_seen and is_plain:
            return adjustment.for_seen_masks(asked, classes)
        return adjustment.fit(asked, classes)

    def fit(experiments: Sequence[CalibrationSettings]) -> list[Calibration]:
        return search(experiments) if settings.asks_for_descent else [*map(fit_alone, experiments)]

    return _completed(run, sample, _fit_all(settings, [*PIXEL_METRICS] + ["area"] * has_areas, fit))


def calibrate_by_shares(
    run: Run, sample: PixelSample, pixels: np.ndarray, classes: list[str]
) -> Calibrated:
    """For a head that has learned the sample's few strokes, which then leave nothing to search by.

    Unless a search is asked for, each metric gets the logit adjustment that suits it in theory.
    """
    if run.config.calibration.without_floors() != CalibrationSettings():
        return calibrate_pixels(run, sample, pixels, classes)
    powers = dict(joint=0, class_accuracy=PRIOR_POWER, pixel_accuracy=PRIOR_POWER - 1, mean_iou=0)
    adjustment = LogitAdjustment(sample, pixels).at
    return _completed(run, sample, {name: adjustment(power) for name, power in powers.items()})


def with_floors(
    run: Run,
    calibrated: Calibrated,
    sample: PixelSample,
    validation: np.ndarray,
    classes: list[str],
) -> Calibrated:
    """On the validation images if there are any, since a head is too right on the others."""
    settings, joint = run.config.calibration, calibrated.calibrations["joint"]
    if not floors_of(settings, classes).any():
        return calibrated
    rows = np.flatnonzero(validation[sample.images])
    floors = settings.changed(objective=None)
    held_out = sample.take(rows) if len(rows) else sample
    held_out = held_out.drawn(image_draws(settings, np.unique(held_out.images))[0])
    joint = constrain(held_out, joint, floors, classes)
    joint = replace(joint, b=run.devices.of_first_host(joint.b), loss=None)
    joint = joint if len(rows) else _on_seen_images(joint)
    return calibrated._replace(calibrations=calibrated.calibrations | {"joint": joint})


def _on_seen_images(calibration: Calibration) -> Calibration:
    return replace(calibration, floors=[floor | {"lowest": None} for floor in calibration.floors])


def _completed(run: Run, sample: PixelSample, fits: dict[str, Calibration]) -> Calibrated:
    agree, classes = run.devices.of_first_host, sample.scores.shape[1]
    truth = sample.labels[:, None] == np.arange(classes)
    platt = platt_scaling([(sample.scores, 2 * truth.astype(np.int8) - 1)], classes)
    fits = {name: replace(fit, a=agree(fit.a), b=agree(fit.b)) for name, fit in fits.items()}
    calibrations = _carried(Calibration(agree(platt[0]), agree(platt[1])), fits)
    pixels = truth * sample.weights[:, None].astype(np.float32)
    return Calibrated(calibrations, fit_temperatures(sample.scores, pixels, calibrations))


def _fit_all(
    settings: CalibrationSettings,
    metrics: Sequence[str],
    fit: Callable[[Sequence[CalibrationSettings]], list[Calibration]],
) -> dict[str, Calibration]:
    """`joint` for the configured objective, and one for each metric alone."""
    alone = settings.unconstrained().changed(class_weights=None)
    plain = {name: alone.changed(objective=name) for name in metrics}
    wanted = {"joint": settings} | {
        name: asked for name, asked in plain.items() if asked != settings
    }
    fits = dict(zip(wanted, fit(list(wanted.values())), strict=True))
    return {name: fits.get(name, fits["joint"]) for name in ("joint", *metrics)}


def _carried(platt: Calibration, fits: dict[str, Calibration]) -> dict[str, Calibration]:
    return {"uncalibrated": Calibration.plain(len(platt.a)), "platt": platt} | fits
