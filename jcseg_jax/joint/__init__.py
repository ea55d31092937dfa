"""The paper's method as pure JAX functions. docs/joint.md puts them together.

Read `svms`, `forests` and `descent`, in that order. `line` and `truth` make the line search fast.

Reference: Caesar, Uijlings and Ferrari, "Joint Calibration for Semantic Segmentation", BMVC 2015.
"""

from jcseg_jax.joint.descent import calibrate, line_search, loss
from jcseg_jax.joint.forests import pad_forests, top_down_max
from jcseg_jax.joint.svms import fit_svms
from jcseg_jax.joint.truth import Tags

__all__ = ["Tags", "calibrate", "fit_svms", "line_search", "loss", "pad_forests", "top_down_max"]
