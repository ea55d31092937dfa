"""Two backbones as one: a CNN for where things are, and a transformer for what they are."""

from typing import ClassVar

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array

from jcseg_jax.backbones.backbone import Backbone
from jcseg_jax.runtime.compiler import FOR_TRANSFORMERS, Options


class Pair(Backbone):
    """Maps of one stride are joined, with the transformer's channels last."""

    compiler_options: ClassVar[Options] = FOR_TRANSFORMERS

    def __init__(self, cnn: Backbone, transformer: Backbone) -> None:
        self.cnn, self.transformer = cnn, transformer
        self.strides = tuple(sorted({*cnn.strides, *transformer.strides}))
        self.channels = tuple(map(sum, self._by_stride([*cnn.channels, *transformer.channels])))
        self.averaged, self.shallow = transformer.averaged, transformer.shallow

    def __call__(self, images: Array) -> list[Array]:
        groups = self._by_stride([*self.cnn(images), *self.transformer(images)])
        return [jnp.concatenate(maps, axis=3) for maps in groups]

    def embed(self, crops: Array) -> Array:
        return self.cnn.embed(crops)

    def _by_stride(self, items: list) -> list[list]:
        pairs = list(zip(self.cnn.strides + self.transformer.strides, items, strict=True))
        return [[item for stride, item in pairs if stride == level] for level in self.strides]

    def _params(self) -> dict[str, nnx.Param]:
        """Saved models have the CNN's under the names that they have without a transformer."""
        return {name.removeprefix("cnn_"): param for name, param in super()._params().items()}
