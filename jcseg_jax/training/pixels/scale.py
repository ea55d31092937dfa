"""The working scale, from the images' sizes and from where and how wide their classes are."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from jcseg_jax.config.settings import Config
from jcseg_jax.data.survey import CheckedExample
from jcseg_jax.features.layout import LAYOUT_CELLS, SCENE_GAIN, layout_gain, layout_of, upright_gain
from jcseg_jax.features.tiles import UNIT, Resolution, Shape
from jcseg_jax.runtime.threads import map_in_threads
from jcseg_jax.supervision.known import Supervision
from jcseg_jax.training.run import Run

_SAMPLE_IMAGES, _SAMPLE_PIXELS, _FEWEST_SAMPLED = 64, 150e6, 4
# A side is that of a square with the median image's area. Small images are enlarged by half.
_SMALLEST_SIDE, _SMALL_SIDE, _ENLARGED = 128, 512, 1.5
# Larger scenes and larger images of other kinds are shrunk to these working sides.
_SCENE_SIDE, _COSTLY_SIDE = 640, 1400
# No class is shrunk below this width in working pixels, unless the images are scenes.
_NARROWEST = 16
# Up to this working side, a tiny image costs little more if its thin classes get this width.
_CHEAP_SIDE, _THIN = 288, 4
_ALIKE_SIDES = 1.25


def choose_resolution(
    run: Run, examples: Sequence[CheckedExample], known: Supervision
) -> tuple[Resolution, bool]:
    """The resolution, and whether the images are scenes: framed alike, whatever their size."""
    config, classes = run.config, known.pixels.shape[1]

    def of_all(fact: Callable[[CheckedExample], object]) -> np.ndarray:
        return run.devices.gather_images(np.array(list(map(fact, examples))))

    shapes = [(height, width) for height, width in of_all(lambda image: image.extent).tolist()]
    sides = np.sqrt(np.prod(shapes, axis=1))
    side, labelled = float(np.median(sides)), np.flatnonzero(known.pixels.any(axis=1))
    count = int(np.clip(_SAMPLE_PIXELS / side**2, _FEWEST_SAMPLED, _SAMPLE_IMAGES))
    count = min(count, len(labelled))
    sample = labelled[np.arange(count) * len(labelled) // max(count, 1)]

    def describe(checked: CheckedExample) -> np.ndarray:
        labels = checked.labels()
        assert labels is not None
        return np.vstack([layout_of(labels, classes), _outlines(labels, classes)])

    here = [checked for checked in examples if checked.number in sample]
    facts = np.reshape([*map_in_threads(describe, here)], (-1, LAYOUT_CELLS**2 + 1, classes))
    facts = run.devices.gather_in_order(facts, np.array([image.number for image in here], int))
    # A stroke's width is the brush's, and says nothing of its class.
    full = known.full[sample]
    areas, outlines = known.pixels[sample[full]].sum(axis=0), facts[full, -1].sum(axis=0)
    width = np.min(2 * areas[outlines > 0] / outlines[outlines > 0], initial=math.inf)

    # One scale for all sizes is asked for where an image is more ground, not a finer view.
    is_ground = config.pixels.scale or of_all(lambda i: i.example.part.window is not None).any()
    is_untold = known.answers_only[known.present.any(axis=1)].all()
    scenes = not (is_ground or is_untold) and _are_scenes(facts[:, :-1], sides)
    # Where the files say how large a pixel is, that decides how an image is resized.
    fitted = scenes and not of_all(lambda image: image.zoom is not None).any()
    return _resolution(config, shapes, _scale(side, scenes, width), side * fitted), scenes


def resolution_without_labels(config: Config, shapes: Sequence[Shape]) -> Resolution:
    side = float(np.median(np.sqrt(np.prod(shapes, axis=1))))
    return _resolution(config, shapes, _scale(side, scenes=False, width=math.inf))


def _resolution(
    config: Config, shapes: Sequence[Shape], scale: float, side: float = 0
) -> Resolution:
    """The settings come first. With a `side`, every image gets the area that one of it gets."""
    scale = config.pixels.scale or config.features.zoom or scale
    size = config.features.size or (side and UNIT * max(1, round(scale * side / UNIT)))
    return (Resolution(size=int(size)) if size else Resolution(scale)).tiled_for(shapes)


def _scale(side: float, scenes: bool, width: float) -> float:
    """`width` is that of the thinnest class, in the images' pixels."""
    scale = _ENLARGED if side <= _SMALL_SIDE else 1.0
    ceiling = _SCENE_SIDE / side if scenes else max(_COSTLY_SIDE / side, _NARROWEST / width)
    floor = max(_SMALLEST_SIDE / side, min(_CHEAP_SIDE / side, _THIN / width))
    return float(max(min(scale, ceiling), floor))


def _are_scenes(layouts: np.ndarray, sides: np.ndarray) -> bool:
    """Classes with an up and a down make scenes, and so do tags, which speak of a whole picture.

    An object in the middle may be a portrait's, or a cell that was cut from a larger field. Large
    images of unlike sizes are taken for portraits.
    """
    if not len(layouts) or upright_gain(layouts) > SCENE_GAIN:
        return True
    small, middle, large = np.quantile(sides, [0.1, 0.5, 0.9])
    are_photos = middle > _SMALL_SIDE and large >= _ALIKE_SIDES * small
    return bool(are_photos and layout_gain(layouts) > SCENE_GAIN)


def _outlines(labels: np.ndarray, classes: int) -> np.ndarray:
    """The length of each class's outline. A band's is twice its area over its width."""
    lengths = np.zeros(classes + 1)
    for first, second in ((labels[1:], labels[:-1]), (labels[:, 1:], labels[:, :-1])):
        differs = first != second
        lengths += np.bincount(np.append(first[differs], second[differs]) + 1, None, classes + 1)
    return lengths[1:]
