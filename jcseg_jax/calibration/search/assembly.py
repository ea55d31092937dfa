"""Images' scores -> one table within a memory budget."""

from typing import NamedTuple

import numpy as np

from jcseg_jax.calibration.image_scores import ALL_VOID, ImageScores, RowSource
from jcseg_jax.calibration.search.tables import PixelTable, Table, TagTable
from jcseg_jax.errors import InputError
from jcseg_jax.runtime.devices import THIS_HOST, Devices, round_up

# Counts are 32-bit, and bootstrap weights need room too.
_MAX_COUNT = 2**30
_PADDING = 256


class CalibrationSet(NamedTuple):
    table: Table
    images: np.ndarray  # the table's number for each of all hosts' images, in host order
    centre: float  # of the best score in a row
    spread: float  # how far a row's middle score typically lies below its best
    rows: int
    rows_used: int


def bytes_per_row(classes: int) -> int:
    """At the peak: the table on the host and on the device, and one experiment's work space."""
    return 22 * classes + 400


def assemble(
    source: RowSource, classes: int, max_rows: int, devices: Devices = THIS_HOST
) -> CalibrationSet:
    """Reads the images twice: once to count rows, and once to keep those that fit.

    If there are too many, every n-th row of a class is kept and counts n times, with n chosen so
    that rare classes keep all of theirs. With tags, each image keeps its most telling rows.
    """
    strata, lengths, pixels, weak = np.zeros(classes, np.int64), [], 0, False
    for image in source():
        main = image.strata()
        strata += np.bincount(main[main >= 0], minlength=classes)
        lengths.append(len(main))
        pixels += len(main) if image.pixels is None else int(image.pixels.sum(dtype=np.int64))
        weak = image.tags is not None
    all_lengths = devices.gather(np.array(lengths, np.int64))
    all_strata = devices.total(strata)
    if not all_strata.any():
        raise InputError(ALL_VOID)
    strides = np.maximum(1, -(-all_strata // _ceiling(all_strata, max_rows)))
    per_image = _ceiling(all_lengths, max_rows)
    unit = -(-int(devices.total(np.array(pixels))) // _MAX_COUNT)
    kept = np.minimum(lengths, per_image).sum() if weak else np.sum(-(-strata // strides))

    # Padding to a round length lets similar tables share compiled code.
    length = devices.common_length(round_up(int(kept), _PADDING))
    scores = np.zeros((classes, length), np.float32)
    counts = np.zeros((classes, 0 if weak else length), np.int32)
    owner = np.zeros(length, np.int32)
    random = np.random.default_rng(0)
    seen, tags, filled = random.integers(strides), [], 0
    # Hosts take images in turn, so this numbering does not depend on how many there are.
    numbers = 1 + devices.host + devices.hosts * np.arange(len(lengths))
    for number, image in zip(numbers, source(), strict=True):
        if image.tags is not None:
            chosen = _telling_rows(image.scores, per_image, random)
            tags.append(image.tags)
        else:
            chosen, weighted = _every_nth_row(image, strides, seen, random)
            counts[:, filled : filled + len(chosen)] = _in_units(weighted, unit, random).T
        scores[:, filled : filled + len(chosen)] = image.take(chosen).T
        owner[filled : filled + len(chosen)] = number
        filled += len(chosen)

    numbers = devices.gather(numbers)
    centre, spread = np.median(devices.gather(_scale(scores[:, :filled])), axis=0).tolist()
    common = devices.shard(scores, 1, length), devices.shard(owner, 0, length)
    del scores
    table: Table
    if weak:
        all_tags = np.zeros((numbers.max() + 1, classes), bool)
        all_tags[numbers] = devices.gather(np.array(tags))
        table = TagTable(*common, devices.replicate(all_tags))
    else:
        sizes = counts.sum(axis=0, dtype=np.int32)
        table = PixelTable(
            *common, devices.shard(counts, 1, length), devices.shard(sizes, 0, length)
        )
    used = int(devices.total(np.array(filled)))
    return CalibrationSet(table, numbers, centre, spread or 1.0, int(all_strata.sum()), used)


def _ceiling(sizes: np.ndarray, budget: int) -> int:
    """The largest cap on each size under which they sum to at most `budget`; at least 1."""
    ordered = np.sort(sizes)
    if ordered.sum() <= budget:
        return max(1, int(ordered[-1]))
    caps = (budget - (np.cumsum(ordered) - ordered)) // np.arange(len(ordered), 0, -1)
    return max(1, int(caps[np.argmax(caps < ordered)]))


def _every_nth_row(
    image: ImageScores, strides: np.ndarray, seen: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The chosen rows and their weighted counts. `seen` carries the count from image to image."""
    main = image.strata()
    picks = []
    for label in np.flatnonzero(np.bincount(main[main >= 0])):
        rows = np.flatnonzero(main == label)
        share = len(rows[-seen[label] % strides[label] :: strides[label]])
        # Drawn at random, because a fixed step would line up with the image's columns.
        picks.append(rows if share == len(rows) else random.choice(rows, share, replace=False))
        seen[label] += len(rows)
    chosen = np.sort(np.concatenate(picks)) if picks else np.zeros(0, int)
    if image.pixels is None:
        pixels = main[chosen, None] == np.arange(len(strides))
    else:
        pixels = image.pixels[chosen]
    return chosen, pixels * strides[main[chosen], None]


def _in_units(counts: np.ndarray, unit: int, random: np.random.Generator) -> np.ndarray:
    """Counts divided by `unit`, rounded at random so that small ones are not lost."""
    return counts if unit <= 1 else (counts + random.integers(unit, size=(len(counts), 1))) // unit


def _telling_rows(scores: np.ndarray, most: int, random: np.random.Generator) -> np.ndarray:
    """For each class, the rows in which it comes closest to winning; then random others."""
    if len(scores) <= most:
        return np.arange(len(scores))
    second, best = np.partition(scores, -2, axis=1)[:, -2:].T[:, :, None]
    lead = scores - np.where(scores == best, second, best)
    each = max(1, most // (2 * scores.shape[1]))
    priority = random.random(len(scores))
    priority[np.argpartition(-lead, each - 1, axis=0)[:each]] = 2
    return np.sort(np.argpartition(-priority, most - 1)[:most])


def _scale(scores: np.ndarray) -> np.ndarray:
    """For a sample of rows: the best score, and how far the others typically lie below it."""
    sample = scores[:, :: max(1, scores.shape[1] // 20_000)].astype(np.float64)
    best = sample.max(axis=0)
    return np.stack([best, best - np.quantile(sample, 0.5, axis=0, method="lower")], axis=1)
