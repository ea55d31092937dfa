"""What masks' names have beyond their images': an affix, or the class that each shows."""

import itertools
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.classes import BACKGROUND, class_key, merge_spellings
from jcseg_jax.data.discovery.inventory import Proposal
from jcseg_jax.data.files import relative_name, without_type
from jcseg_jax.data.formats.folder import images_and_masks
from jcseg_jax.data.grouping import grouped, spaced
from jcseg_jax.data.masks.per_class import extra_words
from jcseg_jax.data.masks.stored import read_stored
from jcseg_jax.data.pairing.affixes import Affixes, cuts, infer_affixes
from jcseg_jax.data.pairing.words import names_by_product, names_labels, names_strokes, stem_key
from jcseg_jax.errors import InputError, abridged

_LEAST_BLANK = 0.001  # the share of black that a preview has by chance
_SAME_REGION = 0.6  # the IoU above which two masks show one thing


def label_affixes(files: list[Path]) -> list[Affixes]:
    """What may set apart the masks that lie among their images, the likeliest first."""
    stems = Counter((path.parent, path.stem.casefold()) for path in files)
    votes, paired = Counter[Affixes](), Counter[Affixes]()
    for path in files:
        found = {
            affixes: (path.parent, core) in stems
            for core, affixes in cuts(path.stem)
            if bool(affixes.prefix) != bool(affixes.suffix)
        }
        suffix = path.suffix.lower()
        if stems[path.parent, path.stem.casefold()] > 1 and suffix not in (".jpg", ".jpeg"):
            found[Affixes(suffix=suffix)] = True
        votes.update(affixes for affixes in found if found[affixes] or names_labels(str(affixes)))
        paired.update(filter(found.get, found))
    likely = [affixes for affixes, count in votes.items() if count < len(files)]
    most = max(map(votes.__getitem__, likely), default=0)

    def rank(affixes: Affixes) -> tuple[int, ...]:
        is_telling = names_labels(text := str(affixes)) and 4 * votes[affixes] >= most
        return not is_telling, -paired[affixes], -votes[affixes], names_strokes(text), len(text)

    return sorted([a for a in likely if not names_by_product(str(a))] or likely, key=rank)


def by_affixes(affixes: Affixes, rivals: str = "") -> Proposal:
    data = {f"label_{end}": text for end, text in affixes._asdict().items() if text}
    named = f"{affixes}, and not {rivals}" if rivals else affixes
    return Proposal(data, [f"The masks are taken to be the files named {named}."])


def namings(settings: DataSettings) -> list[Proposal]:
    """The ways in which the training masks may be named after their images, the likeliest first."""
    _, train = settings.parts()[0]
    try:
        files, masks = images_and_masks(settings, train)
    except InputError:
        return [Proposal()]  # Its trial meets the same error.
    images = [without_type(relative_name(path, settings.folder / train.images)) for path in files]
    if classes := _class_words(images, masks):
        guess = f"Each mask is taken to show the class in its name: {abridged(classes)}."
        return [Proposal({"classes": [BACKGROUND, *classes]}, [guess])]
    if settings.label_prefix or settings.label_suffix or train.list:
        return [Proposal()]
    kinds = infer_affixes(images, masks.values())[1]
    kinds.sort(key=lambda kind: (not names_labels(str(kind)), names_strokes(str(kind))))
    if set(map(stem_key, images)) & set(map(stem_key, masks.values())):
        # Masks of one name may still differ in their type.
        repeats = Counter(masks.values())
        types = Counter(path.suffix.lower() for path, name in masks.items() if repeats[name] > 1)
        kinds = [Affixes(suffix=suffix) for suffix, _ in types.most_common()]
    chosen = [by_affixes(kind, abridged(k for k in kinds if k != kind)) for kind in kinds]
    return chosen or [Proposal()]


def _class_words(images: list[str], masks: dict[Path, str]) -> list[str]:
    """The words that tell apart several masks of one image, if those show different things."""
    found = extra_words(masks, images, lambda word: not (names_labels(word) or word.isdecimal()))
    several = [files for files in grouped(found, lambda path: found[path][1]).values() if files[1:]]
    if 2 * len(found) <= len(masks) or not several:
        return []
    if np.mean([_repeat_each_other(files[:16]) for files in spaced(several, 8)]) > 0.5:
        return []
    words = (word for word, _ in found.values() if class_key(word) != BACKGROUND)
    return sorted(merge_spellings(words, []))


def _repeat_each_other(files: list[Path]) -> bool:
    """As do two annotators' masks, or a mask of classes and one of instances or of colours."""
    layers = []
    for path in files:
        with suppress(InputError):
            mask = read_stored(path)
            is_visible = mask.pixels[:, -1] > 0 if mask.has_alpha else True
            marked = np.logical_and(mask.colours.any(axis=1), is_visible)
            if len(marked) > 1 and mask.counts[~marked].sum() < _LEAST_BLANK * mask.counts.sum():
                return True  # A mask of one class has a blank ground, and a preview has none.
            layers.append(mask.paint(np.arange(1, len(marked) + 1) * marked))
    return any(itertools.starmap(_show_the_same, itertools.combinations(layers, 2)))


def _show_the_same(first: np.ndarray, second: np.ndarray) -> bool:
    """Each numbers its values, with 0 for its ground."""
    if first.shape != second.shape or not (shared := np.count_nonzero(first * second)):
        return False
    pairs = np.unique(first * (second.max() + 1) + second)
    is_recoloured = 2 < len(pairs) == len(np.unique(first)) == len(np.unique(second))
    return is_recoloured or bool(shared > _SAME_REGION * np.count_nonzero(first | second))
