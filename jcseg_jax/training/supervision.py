"""What is known of each training image: a mask, strokes or tags."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jcseg_jax.data.survey import CheckedExample
from jcseg_jax.runtime.devices import Devices

# Masks with fewer labelled pixels than this are scribbles.
SPARSE_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Supervision:
    """With a row for each image of all hosts."""

    pixels: np.ndarray  # (images, classes)
    areas: np.ndarray
    tags: np.ndarray  # (images, classes)
    tagged: np.ndarray  # whether its tags were given, and so are complete

    @cached_property
    def tags_only(self) -> np.ndarray:
        return (self.tags.sum(axis=1) > 0) & (self.pixels.sum(axis=1) == 0)

    @cached_property
    def present(self) -> np.ndarray:
        """(images, classes): the classes that each image will teach."""
        return np.where(self.tags_only[:, None], self.tags, self.pixels > 0)

    @cached_property
    def possible(self) -> np.ndarray:
        """(images, classes): what an unlabelled pixel may be. Strokes rule no class out."""
        complete = (self.tagged | self.tags_only)[:, None]
        return np.where(complete, self.tags | self.present, True) & self.present.any(axis=0)

    @cached_property
    def full(self) -> np.ndarray:
        return self.pixels.sum(axis=1) >= SPARSE_SHARE * self.areas

    @cached_property
    def scribbled(self) -> bool:
        """Whether most pixels are unlabelled, and no tags say what they are."""
        return not self.tags_only.any() and self.pixels.sum() < SPARSE_SHARE * self.areas.sum()


def supervision_of(examples: Sequence[CheckedExample], devices: Devices) -> Supervision:
    rows = [(e.pixels, math.prod(e.shape), e.tags, e.example.tags is not None) for e in examples]
    numbers = devices.numbers(len(examples))
    return Supervision(
        *(devices.gather_in_order(np.array(c), numbers) for c in zip(*rows, strict=True))
    )
