"""Completes the settings for a folder of masks: their names' affixes, the classes and void."""

from pathlib import Path, PurePosixPath

from jcseg_jax.config.data import DataSettings, SplitSettings
from jcseg_jax.data.classes import BACKGROUND, class_key, merge_spellings
from jcseg_jax.data.dataset import Dataset
from jcseg_jax.data.discovery.mask_values import complete_legend, propose_classes, take_census
from jcseg_jax.data.discovery.proposal import Proposal
from jcseg_jax.data.files import relative_name, without_type
from jcseg_jax.data.formats import FORMATS
from jcseg_jax.data.formats.folder import images_and_masks
from jcseg_jax.data.formats.voc import VOC_CLASSES
from jcseg_jax.data.masks.legend import class_file_of, find_legend
from jcseg_jax.data.masks.per_class import extra_words
from jcseg_jax.data.pairing.affixes import infer_affixes
from jcseg_jax.data.pairing.words import names_labels
from jcseg_jax.data.survey import refuse_problems
from jcseg_jax.errors import InputError, abridged


def complete_masks(settings: DataSettings, cache: Path) -> Proposal:
    files = class_file_of(settings, settings.splits().values())
    naming = _propose_naming(settings, settings.train) if settings.train else Proposal()
    if "classes" in naming.data:
        return naming
    settings = settings.model_copy(update=naming.data)
    stand_in = settings.model_copy(update={"classes": {"first": [0], "second": [1]}})
    dataset = FORMATS[settings.format].load(stand_in, cache)
    images = {Path(example.source) for split in dataset.splits.values() for example in split}
    census = take_census(sorted(dataset.accounted - images))
    if not census.pixels:
        refuse_problems(dataset, most=3)
        raise InputError(f"{settings.folder}: none of its masks can be read. See docs/own-data.md.")
    if files:
        legend = find_legend(settings, settings.splits().values(), [])
        name = files[0].relative_to(settings.folder).as_posix()
        proposal = complete_legend(census, legend, name)
    elif settings.format == "voc" and set(census.pixels) - {255} == set(range(len(VOC_CLASSES))):
        proposal = Proposal(guesses=["The masks' 21 values are taken for PASCAL VOC's classes."])
    else:
        proposal = propose_classes(census)
    return Proposal(naming.data | proposal.data, naming.guesses + proposal.guesses)


def _propose_naming(settings: DataSettings, train: SplitSettings) -> Proposal:
    images, masks = images_and_masks(Dataset([], {}), settings, train)
    folder = settings.folder / train.images
    names = [without_type(relative_name(path, folder)) for path in images]
    if classes := _class_words(names, masks):
        guess = f"Each mask is taken to show the class in its name: {abridged(classes)}."
        return Proposal({"classes": [BACKGROUND, *classes]}, [guess])
    stems = [[PurePosixPath(name).name for name in own] for own in (names, masks.values())]
    if (
        set(stems[0]) & set(stems[1])
        or settings.label_prefix
        or settings.label_suffix
        or train.list
    ):
        return Proposal()
    _, kinds = infer_affixes(*stems)
    if not kinds:
        return Proposal()
    data = {f"label_{end}": text for end, text in kinds[0]._asdict().items() if text}
    others = f", and not {abridged(kinds[1:])}" if kinds[1:] else ""
    return Proposal(data, [f"The masks are taken to be the files named {kinds[0]}{others}."])


def _class_words(images: list[str], masks: dict[Path, str]) -> list[str]:
    """The words that tell apart several masks of one image."""
    found = extra_words(masks, images, lambda word: not (names_labels(word) or word.isdecimal()))
    if 2 * len(found) <= len(masks) or len({rest for _, rest in found.values()}) == len(found):
        return []
    words = (word for word, _ in found.values() if class_key(word) != BACKGROUND)
    return sorted(merge_spellings(words, []))
