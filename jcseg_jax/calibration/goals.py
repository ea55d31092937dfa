"""Settings -> the experiments that a sweep runs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jcseg_jax.calibration.objectives import PIXEL_OBJECTIVES, TAG_OBJECTIVES
from jcseg_jax.calibration.search.assembly import CalibrationSet
from jcseg_jax.calibration.search.offsets import Goal
from jcseg_jax.calibration.search.sweep import Experiment
from jcseg_jax.calibration.search.tables import TagTable
from jcseg_jax.config.settings import CalibrationSettings
from jcseg_jax.errors import InputError, suggestion

PAPER_A_START = -7.0
PAPER_A_GRID = np.linspace(-12, -2, 10)
PAPER_B_GRID = np.linspace(-10, 10, 10)
# The exact search lets a move this many times above or below its start.
_EXACT_A_FACTOR = 4


class SearchSetup(NamedTuple):
    exact: bool
    centre: float  # subtracted from all scores, so that a and b act independently
    experiment: Experiment  # of NumPy arrays
    replicates: list[Experiment]  # what is run: the experiment, or its bootstrap samples


def is_smooth(settings: CalibrationSettings, weak: bool, from_svms: bool) -> bool:
    """The paper's method keeps its coordinate descent, and tags have no other search."""
    if weak and settings.search == "smooth":
        raise InputError("calibration.search: 'smooth' needs pixel labels. Use grid or exact.")
    return settings.search == "smooth" or not (weak or from_svms or settings.asks_for_descent)


def blend_of(settings: CalibrationSettings, weak: bool) -> np.ndarray:
    """The weight of each objective; they sum to one."""
    names = [objective.__name__ for objective in (TAG_OBJECTIVES if weak else PIXEL_OBJECTIVES)]
    chosen = settings.objective or names[0]
    weights = {chosen: 1.0} if isinstance(chosen, str) else chosen
    for name in weights.keys() - names:
        raise InputError(
            f"calibration.objective: '{name}' is no objective for "
            f"{'image tags' if weak else 'pixel labels'}. {suggestion(name, names)}"
        )
    blend = np.array([weights.get(name, 0) for name in names], np.float32)
    return blend / blend.sum()


def class_weights_of(settings: CalibrationSettings, classes: Sequence[str]) -> np.ndarray:
    given = settings.class_weights or {}
    if isinstance(given, dict):
        named = {str(name): weight for name, weight in given.items()}
        for name in named.keys() - classes:
            raise InputError(
                f"calibration.class_weights: there is no class '{name}'. "
                + suggestion(name, classes)
            )
        given = [named.get(name, 1.0) for name in classes]
    if len(given) != len(classes) or not any(given):
        raise InputError(
            f"calibration.class_weights: expected {len(classes)} weights, not all zero; "
            f"got {given}."
        )
    return np.array(given, np.float32)


def goal_of(settings: CalibrationSettings, classes: Sequence[str], weak: bool = False) -> Goal:
    """Refuses all that does not suit these classes and labels."""
    if floors_of(settings, classes).any() and weak:
        raise InputError("calibration: min_recall and min_precision need pixel labels, not tags.")
    return Goal(blend_of(settings, weak), class_weights_of(settings, classes))


def floors_of(settings: CalibrationSettings, classes: Sequence[str]) -> np.ndarray:
    """(2, classes): on recall and on precision. A name goes before an index."""
    places = {str(index): index for index in range(len(classes))}
    places |= {name: index for index, name in enumerate(classes)}
    floors = np.zeros((2, len(classes)))
    for row, key in enumerate(("min_recall", "min_precision")):
        for name, floor in (getattr(settings, key) or {}).items():
            if str(name) not in places:
                raise InputError(
                    f"calibration.{key}: there is no class '{name}'. "
                    + suggestion(str(name), classes)
                )
            if floors[row, place := places[str(name)]] not in (0, floor):
                raise InputError(
                    f"calibration.{key}: '{classes[place]}' has one floor by its name, and another "
                    "by its index. Remove one."
                )
            floors[row, place] = floor
    return floors


def image_draws(settings: CalibrationSettings, numbers: np.ndarray) -> list[np.ndarray]:
    """How often each image number counts: in the subset, and then in each bootstrap sample."""
    random = np.random.default_rng(settings.seed)
    used = random.permutation(numbers)[: max(1, round(settings.subset * len(numbers)))]
    samples = [used, *(random.choice(used, len(used)) for _ in range(settings.bootstraps))]
    return [np.bincount(drawn, minlength=numbers[-1] + 1).astype(np.int32) for drawn in samples]


def plan(
    settings: CalibrationSettings,
    data: CalibrationSet,
    classes: Sequence[str],
    *,
    dense: bool,
    from_svms: bool,
) -> SearchSetup:
    """Fills in what the settings leave open.

    The paper's values suit SVM scores. For other scores they are scaled to match, unless the
    paper's search is asked for by name.
    """
    gridded = settings.a_grid is not None or settings.b_grid is not None
    exact = settings.search == "exact" or (settings.search is None and dense and not gridded)
    as_paper = not exact and (from_svms or gridded or settings.search == "grid")
    unit = 1.0 if as_paper else data.spread
    a_start = settings.a_start or PAPER_A_START / unit
    a_range = a_start * np.array([_EXACT_A_FACTOR, 1 / _EXACT_A_FACTOR])
    a_grid = settings.a_grid or (a_range if exact else PAPER_A_GRID / unit)

    fields = (
        np.full(len(classes), a_start, np.float32),
        np.full(len(classes), settings.b_start or 0, np.float32),
        np.sort(np.asarray(a_grid, np.float32)),
        np.sort(np.asarray(settings.b_grid or PAPER_B_GRID, np.float32)),
        blend_of(settings, isinstance(data.table, TagTable)),
        class_weights_of(settings, classes),
    )
    draws = image_draws(settings, np.sort(data.images))
    experiment, *replicates = (Experiment(*fields, draw) for draw in draws)
    centre = 0.0 if as_paper else data.centre
    return SearchSetup(exact, centre, experiment, replicates or [experiment])
