"""Labels between strokes, from the linear head.

A decoder memorises strokes, but it can learn from what a linear head makes of many of them. That
labels an image best when it is mixed with one that knows this image alone.
"""

from collections.abc import Sequence

import numpy as np

from jcseg_jax.heads.linear.linear import Linear
from jcseg_jax.heads.linear.rows import Quota, rows_of
from jcseg_jax.runtime.progress import track
from jcseg_jax.runtime.threads import map_in_threads
from jcseg_jax.supervision.known import Supervision
from jcseg_jax.supervision.strokes import confident_labels
from jcseg_jax.training.pixels.linear import LinearHeads
from jcseg_jax.training.pixels.tiling import ImageTile, by_image

_OWN_SHARE, _OWN_ROWS = 0.3, 1024
_LOWEST_SCORE = -9.0
# Among more images, each has many that are like it.
_MOST_ADAPTED = 256


def label_from_strokes(
    tiles: Sequence[ImageTile], heads: LinearHeads, known: Supervision, validation: np.ndarray
) -> list[ImageTile]:
    """No validation image's strokes have a say in another image's labels."""

    def label(group: list[ImageTile]) -> list[ImageTile]:
        image = group[0].image
        if known.full[image] or not known.present[image].any():
            return group
        head = heads.final if validation[image] else heads.early
        own = _own_head(group, head) if len(validation) <= _MOST_ADAPTED else None

        def scores(one: ImageTile) -> np.ndarray:
            found = head.scores(maps := one.source(), one.tile.heights)
            adapted = own.scores(maps, one.tile.heights).clip(_LOWEST_SCORE) if own else found
            return found + _OWN_SHARE * (adapted - found)

        return [one.filled(confident_labels(scores(one), known, image)) for one in group]

    groups = by_image(tiles)
    labelled = track(map_in_threads(label, groups), "labels between strokes", len(groups))
    return [one for group in labelled for one in group]


def _own_head(group: list[ImageTile], start: Linear) -> Linear | None:
    present = np.array([one.counts for one in group]) > 0
    if present.any(axis=0).sum() < 2:
        return None
    quota = Quota.among(len(group), int(present.sum()), _OWN_ROWS)
    random = np.random.default_rng(group[0].image)
    parts = [rows_of([one.source()], one.grid_labels(), 0, random, quota) for one in group]
    return Linear.of_rows(parts, group[0].source().channels, present.shape[1], start, _OWN_ROWS)
