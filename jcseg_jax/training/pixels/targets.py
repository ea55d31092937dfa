"""What the heads learn from: the masks as they are, or labels guessed from tags or strokes."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from jcseg_jax.config.settings import Config
from jcseg_jax.errors import InputError, suggestion
from jcseg_jax.features.tiles import GRID_STEP
from jcseg_jax.heads.head import Answered, Head, Plan, TrainingSet, with_answers
from jcseg_jax.heads.linear.linear import Linear
from jcseg_jax.heads.linear.rows import spots_of
from jcseg_jax.heads.registry import HEADS
from jcseg_jax.runtime.progress import map_tracked
from jcseg_jax.store.checksums import digest
from jcseg_jax.supervision.known import Supervision, confident_labels
from jcseg_jax.supervision.validation import Roles
from jcseg_jax.training.altered import altered_tiles
from jcseg_jax.training.pixels.from_tags import label_from_tags, look_like_scenes
from jcseg_jax.training.pixels.tiling import (
    ImageTile,
    by_image,
    encode_views,
    find_forests,
    of_images,
    working_pixels,
)
from jcseg_jax.training.regions.vectors import VectorCache, fit_encoder
from jcseg_jax.training.run import Run

Kind = TypeVar("Kind", bound=Head)
# Each view takes a pass of the backbone, and the default memory holds about this many pixels' maps.
_MOST_VIEWED_PIXELS = 400e6
# Strokes are mirrored up to this many. More images have variety enough.
_MOST_MIRRORED_STROKES = 16e6
# With more masks, the linear head adds nothing to the decoder.
_MOST_BLENDED_MASKS = 16
# Steps grow with the square root of the labelled working pixels.
_STEPS_FOR_A_MEGAPIXEL, _FEWEST_STEPS, _MOST_STEPS = 125, 200, 20_000
# The share of a head that knows one image alone. Among more images, each has many that are like it.
_ADAPTED_SHARE, _MOST_ADAPTED = 0.3, 256


class Targets(NamedTuple):
    training: list[ImageTile]
    calibration: list[ImageTile]
    plan: Plan | None  # unless the linear head is all that is to be trained
    scenes: bool
    views: int  # that prediction averages
    learned_views: int
    shares: np.ndarray | None = None  # of each class, where the labels' counts do not tell them
    vectors: VectorCache | None = None  # of the regions, if the labels were guessed from them
    linear: tuple[Linear, Linear] | None = None  # as `fit_twice` gives them
    altered: Sequence[ImageTile] = ()
    has_outlines: bool = False  # among sparse labels, by which a search would enlarge the objects


def check_head(config: Config) -> None:
    if (name := config.pixels.head) and name not in HEADS:
        raise InputError(f"pixels.head: there is no head '{name}'. {suggestion(name, HEADS)}")


def training_set(
    run: Run,
    tiles: Sequence[ImageTile],
    held_out: np.ndarray,
    views: int,
    plan: Plan,
    scenes: bool = False,
) -> TrainingSet:
    """`held_out` has a mark for each image of all hosts."""
    keys = [digest(tile.maps_key, tile.packed_labels, tile.emphasis) for tile in tiles]
    answers = _answers_in(tiles)
    keys += [digest(list(answers.items()))] * bool(answers)
    return TrainingSet(
        tiles,
        frozenset(np.flatnonzero(held_out).tolist()),
        views,
        scenes,
        has_bands=bool(tiles[0].checked.bands),
        plan=plan,
        devices=run.devices,
        checkpoints=run.cache,
        key=digest(run.devices.gather_texts(keys)),
        answers=answers,
    )


def _answers_in(tiles: Sequence[ImageTile]) -> dict[Answered, int]:
    return {
        Answered(image.number, *spots_of(answer[:2], image.shape).tolist()): int(answer[2])
        for image in {tile.image: tile.checked for tile in tiles}.values()
        for answer in image.answers
    }


def _showing_answers(tiles: Sequence[ImageTile]) -> list[ImageTile]:
    """The linear head has a weight for them. To all else they are labelled cells."""
    return [
        tile.relabelled(with_answers(tile, given)) if (given := _answers_in([tile])) else tile
        for tile in tiles
    ]


def fit_twice(kind: type[Kind], data: TrainingSet) -> tuple[Kind, Kind]:
    """The head that has seen no held-out image, and the one that went on to learn them too."""
    early = kind.fit(data)
    return early, kind.fit(replace(data, held_out=frozenset()), early) if data.held_out else early


def steps_for(pixels: int) -> int:
    steps = _STEPS_FOR_A_MEGAPIXEL * math.sqrt(pixels / 1e6)
    return int(np.clip(steps, _FEWEST_STEPS, _MOST_STEPS))


def region_vectors(run: Run, tiles: Sequence[ImageTile]) -> VectorCache:
    """With a projection that is fitted to these tiles."""
    with run.timed("regions"):
        find_forests(tiles)
    with run.timed("projection"):
        return VectorCache(fit_encoder(run, tiles[0].tiler.encoder.backbone, None, tiles))


def targets_of(
    run: Run, tiles: list[ImageTile], known: Supervision, roles: Roles, scenes: bool
) -> Targets:
    config, views = run.config, run.config.pixels.views or 1
    vectors, linear = None, None
    if known.tags_only.any():
        vectors = region_vectors(run, of_images(tiles, roles.svms))
        with run.timed("tags"):
            tiles = label_from_tags(run, tiles, vectors, known)
            scenes = scenes and look_like_scenes(run, tiles)
    elif known.scribbled:
        return _from_strokes(run, tiles, known, roles, scenes)
    elif config.resolved_recipe.mirrors and not config.pixels.views:
        affordable = _MOST_VIEWED_PIXELS / working_pixels(tiles, run.devices)
        views = 1 if affordable < 2 else 2 if scenes or affordable < 4 else 4
    tiles = _showing_answers(tiles)
    with run.timed("features"):
        encode_views(tiles, views)
        is_decoder = config.pixels.head in (None, "decoder")
        altered = altered_tiles(tiles, views, run.devices) if is_decoder else []
    # In a blend, the linear head would shatter the objects that the decoder has learned to keep.
    may_blend = not (config.pixels.head or run.devices.total(np.array(len(altered))))
    cells = views * int(run.devices.total(np.sum([tile.counts for tile in tiles])))
    steps = config.resolved_recipe.step_factor * steps_for(GRID_STEP**2 * cells)
    plan = _plan(config, steps, known)
    if vectors:
        # Labels guessed from tags are too often wrong to be worth fitting more closely.
        plan = plan._replace(recipe=plan.recipe._replace(muon=False))
    elif may_blend and known.present.any(axis=1).sum() <= _MOST_BLENDED_MASKS:
        with run.timed("head"):
            linear = fit_twice(Linear, training_set(run, tiles, roles.validation, views, plan))
    return Targets(tiles, tiles, plan, scenes, views, views, None, vectors, linear, altered)


def _plan(config: Config, usual_steps: int, known: Supervision) -> Plan:
    """A few strokes get the painter's rows, so that both give one model."""
    rows = Plan().rows * (1 if known.few_strokes or len(known.areas) < 8 else 4)
    steps = config.pixels.steps or usual_steps
    return Plan(steps, rows, config.resolved_recipe, config.memory_gb, config.seed)


def _from_strokes(
    run: Run, tiles: list[ImageTile], known: Supervision, roles: Roles, scenes: bool
) -> Targets:
    config, area = run.config, working_pixels(tiles, run.devices)
    drawn = of_images(tiles, ~known.answers_only)  # Answers are learned in one view.
    is_small = working_pixels(drawn, run.devices) < _MOST_MIRRORED_STROKES
    views = config.pixels.views or (2 if is_small else 1)
    plan = _plan(config, steps_for(area), known)
    is_linear = known.few_strokes and config.pixels.head in (None, "linear")
    with run.timed("features"):
        encode_views(drawn if is_linear else tiles, views)
    with run.timed("scribbles"):
        linear = fit_twice(Linear, training_set(run, tiles, roles.validation, views, plan))
        tiles = _showing_answers(tiles)
        # The regions too need more than strokes.
        fills = not is_linear or config.pixels.region_weight or config.save_scores
        filled = _between_strokes(tiles, linear, known, roles.validation) if fills else tiles
    shares, predicted = linear[1].softmax.shares, config.pixels.views or 1
    to_train = None if is_linear else plan
    targets = Targets(filled, tiles, to_train, scenes, predicted, views, shares, linear=linear)
    return targets._replace(has_outlines=bool(known.sparsely_outlined.any()))


def _between_strokes(
    tiles: Sequence[ImageTile],
    heads: tuple[Linear, Linear],
    known: Supervision,
    validation: np.ndarray,
) -> list[ImageTile]:
    """A decoder memorises strokes, but it can learn from what a linear head makes of many of them.

    That labels an image best when it is mixed with one that knows this image alone.
    No validation image's strokes have a say in another image's labels.
    """

    def label(group: list[ImageTile]) -> list[ImageTile]:
        image = group[0].image
        if known.full[image] or not known.present[image].any():
            return group
        head, adapted = heads[int(validation[image])], None
        if len(validation) <= _MOST_ADAPTED and np.count_nonzero(known.pixels[image]) > 1:
            adapted = Linear.fit(TrainingSet(group, plan=Plan(rows=1024)), head)

        def filled(tile: ImageTile) -> ImageTile:
            scores = head.scores(maps := tile.maps(), tile.tile.heights)
            if adapted:
                # Clipped, as it rules out the classes that the image has no stroke of.
                alone = adapted.scores(maps, tile.tile.heights).clip(-9)
                scores += _ADAPTED_SHARE * (alone - scores)
            return tile.filled(confident_labels(scores, known, image))

        return list(map(filled, group))

    labelled = map_tracked(label, by_image(tiles), "labels between strokes")
    return [tile for group in labelled for tile in group]
