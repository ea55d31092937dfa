"""What the heads are taught: the masks as they are, or labels guessed from tags or strokes."""

from typing import NamedTuple

import numpy as np

from jcseg_jax.training.features import VectorCache
from jcseg_jax.training.from_scribbles import spread_strokes
from jcseg_jax.training.from_tags import label_from_tags, look_like_scenes
from jcseg_jax.training.head import Lesson
from jcseg_jax.training.run import Run
from jcseg_jax.training.supervision import Supervision
from jcseg_jax.training.tiles import ImageTile, mirrored, working_pixels

# Each view takes a pass of the backbone, and the default memory holds about this many pixels' maps.
_MOST_VIEWED_PIXELS = 400e6


class Teaching(NamedTuple):
    judged: list[ImageTile]  # with the labels to calibrate on
    taught: list[ImageTile]  # in all views
    scenes: bool
    views: int  # that prediction averages
    shares: np.ndarray | None = None  # of each class, where the labels' counts do not tell them
    lesson: Lesson = Lesson()


def teaching_of(
    run: Run, tiles: list[ImageTile], vectors: VectorCache | None, known: Supervision, scenes: bool
) -> Teaching:
    views: int = run.config.pixels.views or 1
    if vectors and known.tags_only.any():
        with run.timed("tags"):
            tiles = label_from_tags(run, tiles, vectors, known)
            scenes = scenes and look_like_scenes(run, tiles)
    elif known.scribbled:
        with run.timed("scribbles"):
            taught, shares, lesson = spread_strokes(run, tiles, known, scenes)
            return Teaching(tiles, taught, scenes, views, shares, lesson)
    elif run.config.recipe == "accurate" and not run.config.pixels.views:
        affordable = _MOST_VIEWED_PIXELS / working_pixels(tiles, run.devices)
        views = 1 if affordable < 2 else 2 if scenes or affordable < 4 else 4
    with run.timed("features"):
        tiles[0].tiler.fill_mirrored(tiles, views, "mirrored maps")
    return Teaching(tiles, mirrored(tiles, views), scenes, views)
