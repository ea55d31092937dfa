"""Semantic segmentation that trains in minutes on a CPU, with joint calibration.

The names in `__all__` are the public interface. They load on first use, so that importing the
package does not import JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jcseg_jax import joint as joint
    from jcseg_jax.backbones.registry import load_backbone as load_backbone
    from jcseg_jax.calibration.calibration import Calibration as Calibration
    from jcseg_jax.calibration.fitting import calibrate as calibrate
    from jcseg_jax.calibration.fitting import calibrate_batch as calibrate_batch
    from jcseg_jax.errors import InputError as InputError
    from jcseg_jax.evaluation.records import read_metrics as read_metrics
    from jcseg_jax.export.measurements import measure as measure
    from jcseg_jax.model.segmenter import Segmenter as Segmenter
    from jcseg_jax.regions.proposals.search import selective_search as selective_search
    from jcseg_jax.runtime.progress import Event as Event
    from jcseg_jax.sampling.sample import draw_sample as draw_sample
    from jcseg_jax.session import Session as Session
    from jcseg_jax.training.folds import cross_validate as cross_validate
    from jcseg_jax.training.from_arrays import fit as fit
    from jcseg_jax.training.pipeline import train_model as train_model

__version__ = "0.5.0"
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
__all__ = sorted([*_HOMES, "joint"])


def __getattr__(name: str) -> Any:
    if name == "joint":
        return importlib.import_module(f"{__name__}.joint")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
