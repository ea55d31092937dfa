"""Semantic segmentation that trains in minutes on a CPU, with joint calibration.

The names in `__all__` are the public interface. They load on first use, so that importing the
package does not import JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jcseg_jax import joint
    from jcseg_jax.backbones.registry import load_backbone
    from jcseg_jax.calibration.calibration import Calibration
    from jcseg_jax.calibration.fitting import calibrate, calibrate_batch
    from jcseg_jax.errors import InputError
    from jcseg_jax.evaluation.records import read_metrics
    from jcseg_jax.export.measurements import measure
    from jcseg_jax.model.segmenter import Segmenter
    from jcseg_jax.regions.proposals.search import selective_search
    from jcseg_jax.runtime.progress import Event
    from jcseg_jax.sampling.sample import draw_sample
    from jcseg_jax.session import Session
    from jcseg_jax.training.folds import cross_validate
    from jcseg_jax.training.from_arrays import fit
    from jcseg_jax.training.pipeline import train_model

__version__ = "0.3.0"
__all__ = [
    "Calibration",
    "Event",
    "InputError",
    "Segmenter",
    "Session",
    "calibrate",
    "calibrate_batch",
    "cross_validate",
    "draw_sample",
    "fit",
    "joint",
    "load_backbone",
    "measure",
    "read_metrics",
    "selective_search",
    "train_model",
]

_HOMES = {
    "Calibration": "calibration.calibration",
    "Event": "runtime.progress",
    "InputError": "errors",
    "Segmenter": "model.segmenter",
    "Session": "session",
    "calibrate": "calibration.fitting",
    "calibrate_batch": "calibration.fitting",
    "cross_validate": "training.folds",
    "draw_sample": "sampling.sample",
    "fit": "training.from_arrays",
    "load_backbone": "backbones.registry",
    "measure": "export.measurements",
    "read_metrics": "evaluation.records",
    "selective_search": "regions.proposals.search",
    "train_model": "training.pipeline",
}


def __getattr__(name: str) -> Any:
    if name == "joint":
        return importlib.import_module(f"{__name__}.joint")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
