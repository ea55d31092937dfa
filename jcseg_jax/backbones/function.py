"""A user's function from images to maps, as a backbone.

The function runs outside of our compiled code, so it may be written with any library. Nothing can
tell all that it depends on, so its features are kept under a key that no other run has.
"""

import threading
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array

from jcseg_jax.backbones.backbone import Backbone, normalised
from jcseg_jax.backbones.transformer import mixed
from jcseg_jax.config.base import Settings
from jcseg_jax.errors import InputError
from jcseg_jax.runtime.tensors import numbers

Function = Callable[[np.ndarray], Any]
_STRIDES = (2, 4, 8, 16, 32)
_PROBE_SIDES, _PROBED_POINTS = np.array([192, 256]), 32
# Another device, or bfloat16, changes a network's features by less than this share.
_TOLERANCE = 0.1
_ONE_CALL = threading.RLock()  # Tiles are encoded in threads, which a function need not expect.


class MapForm(NamedTuple):
    stride: Literal[2, 4, 8, 16, 32]  # the nearest one that a head reads
    channels: int
    on_border: bool  # whether its outer points lie there, and not in the middle of their cells


class Outputs(Settings):
    """What a saved model knows of its function."""

    model_type: Literal["function"] = "function"
    maps: tuple[MapForm, ...]


@dataclass(frozen=True, eq=False)
class _Held:
    """Keeps Flax from taking a function that is a module for a part of ours."""

    function: Function
    key: str = field(default_factory=lambda: uuid.uuid4().hex)


class FunctionBackbone(Backbone):
    """A stride at which the function has no map gets the local means of the one before it.

    Before the first comes the image. `probe` is a sample of the features of a fixed picture.
    """

    strides = _STRIDES
    architecture: Outputs

    def __init__(self, outputs: Outputs) -> None:
        self.architecture, channels = outputs, [3]
        for stride in _STRIDES:
            given = sum(form.channels for form in outputs.maps if form.stride == stride)
            channels.append(given or channels[-1])
        self.channels, self.averaged = tuple(channels[1:]), 0 if given else channels[-1]
        shape = _PROBED_POINTS, sum(form.channels for form in outputs.maps)
        self.probe = nnx.Param(np.broadcast_to(np.float32(0), shape))

    @classmethod
    def of(cls, function: Function, name: str, revision: str | None = None) -> Self:
        """With a `revision`, the user vouches that equal ones mean equal features."""
        maps = _maps_of(function, _probe_image())
        backbone = cls(Outputs(maps=tuple(map(_form_of, maps))))
        backbone.restore({"probe": _sample(maps)})
        if not backbone.adopt(function):
            raise InputError(
                "features.backbone: gives other features each time for the same image. Turn off "
                "dropout and random augmentation, as PyTorch's .eval() does."
            )
        backbone.name = name
        if revision:
            backbone.held = _Held(function, f"{name} {revision}")
        return backbone

    def adopt(self, function: Function) -> bool:
        """Takes the function, and says whether it gives the features that `probe` holds."""
        self.held = _Held(function)
        maps, known = _maps_of(function, _probe_image()), np.asarray(self.probe[...], float)
        if tuple(map(_form_of, maps)) != self.architecture.maps:
            return False
        spread, error = known.std(axis=0), np.sqrt(np.mean((_sample(maps) - known) ** 2, axis=0))
        rounding = 0.1 * np.abs(known).mean(axis=0)
        return bool(np.all(error <= _TOLERANCE * (spread + np.median(spread) + rounding)))

    def identity(self) -> tuple[object, ...]:
        return *super().identity(), self.held.key

    def precomputed(self, canvases: np.ndarray) -> list[np.ndarray]:
        maps = _maps_of(self.held.function, canvases[..., :3].astype(np.uint8))
        given, known = [m.shape[3] for m in maps], [m.channels for m in self.architecture.maps]
        if given != known:
            raise InputError(
                f"features.backbone: gives maps of {given} channels for images of shape "
                f"{canvases.shape[1:3]}, and of {known} for others. The channels must come last."
            )
        return maps

    def __call__(self, images: Array, *maps: Array) -> list[Array]:
        sides, pairs = images.shape[1:3], list(zip(maps, self.architecture.maps, strict=True))
        finer, levels = (normalised(images), False), []
        for stride in _STRIDES:
            given = [(values, form.on_border) for values, form in pairs if form.stride == stride]
            parts = [_resampled(*part, sides, stride) for part in given or [finer]]
            levels.append(jnp.concatenate(parts, axis=3))
            finer = levels[-1], True
        return levels


def give_function(backbone: Backbone, function: Function | None, source: str) -> None:
    """Completes a saved model's backbone. Only the caller can, as no file may name code to run."""
    if not isinstance(backbone, FunctionBackbone):
        if function is not None:
            raise InputError(f"{source}: holds its own backbone, {backbone.name}. Give it none.")
    elif function is None:
        raise InputError(
            f"{source}: was trained on the features of the {backbone.name}, which no file holds. "
            "Open it in Python, with Segmenter.load(run, backbone=function). The commands and the "
            "ONNX export need a model that was trained with a named backbone."
        )
    elif not backbone.adopt(function):
        raise InputError(
            f"{source}: was trained on other features than this function gives. Give it the "
            f"{backbone.name}, with the weights that it had in training."
        )


def _maps_of(function: Function, images: np.ndarray) -> list[np.ndarray]:
    with _ONE_CALL:
        result = function(images)
        parts = result if isinstance(result, list | tuple) else [result]
        # Copies, as the function may write its next result into the same memory.
        maps = [numbers(part, "features.backbone's result").astype(np.float32) for part in parts]
    if not maps or any(m.ndim != 4 or len(m) != len(images) or not m.size for m in maps):
        raise InputError(
            f"features.backbone: gave arrays of shapes {[m.shape for m in maps]} for images of "
            f"shape {images.shape}. Return one array of shape (images, rows, columns, channels), "
            "or a list of them. Reshape a transformer's patch tokens to their grid."
        )
    if not all(np.isfinite(values).all() for values in maps):
        raise InputError("features.backbone: gave NaN or infinite features. Make them finite.")
    return maps


def _form_of(values: np.ndarray) -> MapForm:
    """From a map of the probe. A square one is of a network that resizes its input."""
    (rows, columns, channels), spacings = values.shape[1:], _PROBE_SIDES / values.shape[1:3]
    if (
        rows != columns
        and abs(rows * _PROBE_SIDES[1] / _PROBE_SIDES[0] - columns) > 2 + columns / 9
    ):
        raise InputError(
            f"features.backbone: gave a map of shape {values.shape} for an image of "
            f"{_PROBE_SIDES[0]} x {_PROBE_SIDES[1]}. Its channels must come last: in PyTorch, "
            "return maps.permute(0, 2, 3, 1)."
        )
    stride: Any = min(_STRIDES, key=lambda stride: abs(np.log(spacings / stride).mean()))
    return MapForm(stride, channels, np.array_equal((rows, columns), _PROBE_SIDES // stride + 1))


def _probe_image() -> np.ndarray:
    """Coloured blocks of several sizes. Saved models depend on it, so nothing is random."""
    rows, columns, bands = np.indices((*_PROBE_SIDES, 3), np.int64)
    places = (3 * (300 * (rows // side) + columns // side) + bands + side for side in (1, 5, 37))
    fine, middle, coarse = (place**3 % 1009 % 256 for place in places)
    return ((fine + middle + 6 * coarse) // 8).astype(np.uint8)[None]


def _sample(maps: Sequence[np.ndarray]) -> np.ndarray:
    """(points, all channels), at places that are spread over the image."""
    down, across = (np.arange(_PROBED_POINTS) * step % 1 for step in (0.7549, 0.5698))
    return np.hstack(
        [m[0, (down * m.shape[1]).astype(int), (across * m.shape[2]).astype(int)] for m in maps]
    )


def _resampled(values: Array, on_border: bool, sides: Sequence[int], stride: int) -> Array:
    """At a point every `stride` pixels: interpolated if it is coarser, and averaged if finer."""

    def weights(side: int, count: int) -> np.ndarray:
        spacing = side / max(count - on_border, 1)
        places = (np.arange(count) + 0.5 * (not on_border)) * spacing
        gaps = np.abs(np.arange(0, side + 1, stride)[:, None] - places[None])
        tent = np.maximum(1 - gaps / max(spacing, stride), 0)
        return (tent / tent.sum(axis=1, keepdims=True)).astype(np.float32)

    return mixed(values, *map(weights, sides, values.shape[1:3]))
