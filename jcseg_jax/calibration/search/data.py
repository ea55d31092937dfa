"""The images to calibrate on, and the two forms in which searches read them within a budget."""

from bisect import bisect
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jcseg_jax.calibration.image_scores import ImageScores
from jcseg_jax.calibration.pixel_sample import PixelSample, sampling_strides
from jcseg_jax.errors import InputError
from jcseg_jax.joint.truth import Pixels, Tags, Truth
from jcseg_jax.runtime.devices import THIS_HOST, Devices, round_up
from jcseg_jax.runtime.progress import log

DEFAULT_MEMORY_GB = 2.0


class Table(NamedTuple):
    """Rows on the devices, along the last axis."""

    scores: jax.Array
    images: jax.Array  # -1 for padding
    truth: Truth
    rows_used: int
    centre: float  # of the best score in a row
    spread: float  # how far a row's middle score typically lies below its best


@dataclass(frozen=True, eq=False)
class CalibrationData:
    images: Iterable[ImageScores]  # this host's, which are read several times
    classes: Sequence[str]
    memory_gb: float = DEFAULT_MEMORY_GB
    devices: Devices = THIS_HOST
    dense: bool = False  # whether the rows are pixels
    from_svms: bool = False  # whether the scores are those that the paper's values suit
    priors: Sequence[float] | None = None  # the classes' shares in the model's training

    @cached_property
    def weak(self) -> bool:
        return next(iter(self.images)).tags is not None

    @cached_property
    def numbers(self) -> np.ndarray:
        return np.arange(len(self._survey[1]))

    def numbered(self) -> Iterable[tuple[int, ImageScores]]:
        """Hosts take images in turn, so the numbers do not depend on how many hosts there are."""
        return zip(self.numbers[self.devices.host :: self.devices.hosts], self.images, strict=True)

    @property
    def rows(self) -> int:
        """Of all hosts' images, without the void ones."""
        return int(self._survey[0].sum())

    @cached_property
    def _survey(self) -> tuple[np.ndarray, np.ndarray]:
        """Each class's rows, by `ImageScores.strata`, and each image's."""
        bins = 1 + len(self.classes)
        counts = [np.bincount(image.strata() + 1, minlength=bins) for image in self.images]
        by_image = self.devices.gather(np.array(counts))
        if not by_image[:, 1:].any():
            raise InputError(
                "Every pixel is void, so there is nothing to calibrate. Check the labels."
            )
        return by_image[:, 1:].sum(axis=0), by_image.sum(axis=1)

    @cached_property
    def sample(self) -> PixelSample:
        """For the smooth search, areas and floors. A superpixel is a row for each of its labels."""
        strides, parts = sampling_strides(self._survey[0], self.memory_gb * 1e9), []
        for place, (scores, counts) in enumerate(self._thinned(strides)):
            rows, labels = np.nonzero(counts)
            images = np.full(len(rows), self.devices.host + self.devices.hosts * place)
            parts.append((scores[rows], labels, counts[rows, labels].astype(np.int64), images))
        columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
        gather = partial(self.devices.gather_in_order, numbers=columns[3])
        return PixelSample(*map(gather, columns))

    @cached_property
    def table(self) -> Table:
        """For the coordinate descents. If rows must go, rare classes keep all of theirs."""
        devices, (by_class, by_image) = self.devices, self._survey
        # At the peak: the table on the host and on the device, and one experiment's work space.
        most = max(len(by_class), int(0.7e9 * self.memory_gb / (22 * len(by_class) + 400)))
        if self.weak:
            random, each = np.random.default_rng(0), _ceiling(by_image, most)
            parts: Any = ((_telling(i.scores, each, random), i.tags) for i in self.images)
        else:
            parts = self._thinned(np.maximum(1, -(-by_class // _ceiling(by_class, most))))
        rows, counts = zip(*parts, strict=True)
        images = np.repeat(devices.numbers(len(rows)), list(map(len, rows))).astype(np.int32)
        # Padding to a round length lets similar tables share compiled code.
        length = devices.common_length(round_up(len(images), 256))
        numbers = devices.shard(images + 1, 0, length) - 1
        scores = np.concatenate(rows, dtype=np.float32)
        some = devices.gather(scores[:: max(1, len(scores) // 20_000)]).astype(float)
        best, middle = some.max(axis=1), np.quantile(some, 0.5, axis=1, method="lower")
        scale = float(np.median(best)), float(np.median(best - middle)) or 1.0
        if self.weak:
            tags = devices.replicate(devices.gather_images(np.array(counts)))
            truth: Truth = Tags(tags, numbers)
        else:
            truth = jax.jit(Pixels.of)(devices.shard(np.concatenate(counts), 0, length))
        if (used := int(devices.total(np.array(len(images))))) < self.rows:
            log.warning(
                f"To stay within calibration.memory_gb, the search used {used:,} of {self.rows:,} "
                "rows, sampled by class. The losses reported are over all rows."
            )
        return Table(devices.shard(scores.T, 1, length), numbers, truth, used, *scale)

    def _thinned(self, strides: np.ndarray) -> Iterable[tuple[np.ndarray, np.ndarray]]:
        """Each image's scores and counts. Every n-th row of a class is kept, and counts n times."""
        random = np.random.default_rng(0)
        seen = random.integers(strides)
        for image in self.images:
            strata, picks = image.strata(), [np.zeros(0, int)]
            for label in np.flatnonzero(np.bincount(strata + 1)[1:]):
                rows = np.flatnonzero(strata == label)
                share = len(rows[-seen[label] % strides[label] :: strides[label]])
                # Drawn at random, because a fixed step would line up with the image's columns.
                picks.append(random.choice(rows, share, replace=False, shuffle=False))
                seen[label] += len(rows)
            rows = np.sort(np.concatenate(picks))
            main = strata[rows, None]
            counts = main == np.arange(len(strides)) if image.pixels is None else image.pixels[rows]
            yield image.take(rows), (counts * strides[main]).astype(np.float32)


def _ceiling(sizes: np.ndarray, budget: int) -> int:
    """The largest cap on each size under which they sum to at most `budget`; at least 1."""
    caps = range(1, sizes.max() + 1)
    return max(1, bisect(caps, budget, key=lambda cap: np.minimum(sizes, cap).sum()))


def _telling(scores: np.ndarray, most: int, random: np.random.Generator) -> np.ndarray:
    """For each class, the rows in which it comes closest to winning; then random others."""
    if len(scores) <= most:
        return scores
    second, best = np.partition(scores, -2, axis=1)[:, -2:].T[:, :, None]
    lead = scores - np.where(scores == best, second, best)
    each = max(1, most // (2 * scores.shape[1]))
    priority = random.random(len(scores))
    priority[np.argpartition(-lead, each - 1, axis=0)[:each]] = 2
    return scores[np.sort(np.argpartition(-priority, most - 1)[:most])]
