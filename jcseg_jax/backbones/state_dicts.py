"""Fills a backbone from a file of weights, which must hold its tensors and no others."""

from collections import UserDict
from pathlib import Path

import numpy as np

from jcseg_jax.backbones.backbone import Backbone
from jcseg_jax.backbones.torch_files import read_state_dict
from jcseg_jax.errors import InputError, abridged

# What DataParallel and torch.compile add to the names of the module that they wrap.
_WRAPPERS = ("module", "_orig_mod")


class _State(UserDict[str, np.ndarray]):
    """A state dict that notes which tensors were asked for."""

    def __init__(self, tensors: dict[str, np.ndarray]) -> None:
        super().__init__(tensors)
        self._used: set[str] = set()

    def __getitem__(self, name: str) -> np.ndarray:
        self._used.add(name)
        return super().__getitem__(name)

    def unused(self, allowed: tuple[str, ...]) -> list[str]:
        """The tensors that show the file to be of another architecture."""
        return [
            name
            for name in self
            if name not in self._used
            and not name.startswith(allowed)
            and not name.endswith(".num_batches_tracked")
        ]


def fill(backbone: Backbone, path: Path, name: str) -> Backbone:
    """`name` is what to call the backbone in an error."""
    state = _State(_unwrapped(read_state_dict(path), path))
    try:
        arrays = backbone.from_torch(state)
        backbone.restore(arrays)
        if unused := state.unused(backbone.unused_tensors):
            raise ValueError(f"it has tensors that {name} does not use ({abridged(unused)})")
    except (KeyError, ValueError) as error:
        cause = f"it has no tensor {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{path}: does not hold {name} weights: {cause}. "
            "Check that features.backbone and features.weights belong together."
        ) from None
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise InputError(f"{path}: holds NaN or infinite weights. Use an earlier checkpoint.")
    return backbone


def _unwrapped(tensors: dict[str, np.ndarray], path: Path) -> dict[str, np.ndarray]:
    result = {}
    for name, tensor in tensors.items():
        plain = ".".join(part for part in name.split(".") if part not in _WRAPPERS)
        if plain in result:
            raise InputError(f"{path}: holds '{plain}' twice. Save one model's state_dict().")
        result[plain] = tensor
    return result
