"""Other libraries' arrays as NumPy's."""

import sys
from typing import Any

import numpy as np

from jcseg_jax.errors import InputError


def numbers(value: Any, name: str) -> np.ndarray:
    """From NumPy, JAX or PyTorch, on any device and of any type."""
    torch = sys.modules.get("torch")
    if torch and isinstance(value, torch.Tensor):
        value = value.detach().cpu()
        value = (value.float() if value.is_floating_point() else value).numpy()
    try:
        array = np.asarray(value)
        return array if array.dtype.kind in "buif" else array.astype(np.float32)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name} is not an array of numbers ({error}).") from None
