"""A first config for a folder: the likeliest reading of it that passes a trial."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from jcseg_jax.config.settings import default_cache
from jcseg_jax.data.classes import BACKGROUND, class_key, join_instances, merge_spellings
from jcseg_jax.data.dataset import Dataset
from jcseg_jax.data.discovery.inventory import FaultyFiles, Inventory, NoLabels
from jcseg_jax.data.discovery.mask_classes import propose_classes
from jcseg_jax.data.discovery.proposal import Proposal, changes_text, config_text, labels_of
from jcseg_jax.data.discovery.recognition import LAYOUTS, proposals
from jcseg_jax.data.discovery.trial import listed, read_back
from jcseg_jax.data.files import IMAGE_TYPES, without_type
from jcseg_jax.data.loading import list_dataset
from jcseg_jax.data.pairing.words import names_images, names_labels, names_strokes
from jcseg_jax.data.rasters.headers import header_of
from jcseg_jax.errors import InputError, abridged, counted

_MAX_TRIALS = 12  # for one format


class Reading(NamedTuple):
    proposal: Proposal
    dataset: Dataset


class Draft(NamedTuple):
    text: str
    summary: str
    guesses: list[str]
    notes: list[str]


def draft_config(folder: Path) -> Draft:
    proposal, dataset = best_reading(inventory := Inventory(folder))
    guesses, used = list(dict.fromkeys(proposal.guesses)), {p.parent for p in dataset.accounted}
    homes = dict.fromkeys(p.parent for p in inventory.of_type((*IMAGE_TYPES, ".npy", ".mat")))
    unused = [home for home in homes if home.parts and folder / home not in used]
    if any(names_strokes(str(home)) for home in unused):
        guesses += itertools.islice(_ways_to_use_strokes(inventory, proposal), 1)
    if unnamed := abridged(home for home in unused if f" {home} " not in " ".join(guesses)):
        guesses.append(f"The files in {unnamed} are not used.")
    sizes = " and ".join(f"{len(examples):,} {split}" for split, examples in dataset.splits.items())
    summary = (
        f"Found the format '{proposal.data['format']}', with {sizes} {_examples_in_words(dataset)} "
        f"and {len(dataset.classes)} classes: {abridged(dataset.classes, 20)}."
    )
    outputs = itertools.chain(["run"], (f"run-{number}" for number in itertools.count(2)))
    output = next(name for name in outputs if not (folder / name).exists())
    text = config_text(output, Proposal(proposal.data, [summary, *guesses]))
    return Draft(text, summary, guesses, dataset.notes)


def _examples_in_words(dataset: Dataset) -> str:
    """What they are, as in "images" or "windows of 1 slide"."""
    parts = [example.part for examples in dataset.splits.values() for example in examples]
    files = len({part.file for part in parts})
    if all(part.window for part in parts):
        return f"windows of {counted(files, 'slide' if parts[0].downsample else 'image')}"
    is_sliced = all(part.slice is not None for part in parts)
    return f"slices of {counted(files, 'stack')}" if is_sliced else "images"


def _ways_to_use_strokes(inventory: Inventory, chosen: Proposal) -> Iterator[str]:
    """For strokes that were passed over: sentences with a change that has passed its trial."""
    for rival in itertools.islice(proposals(inventory, "folder"), _MAX_TRIALS):
        strokes = labels_of(rival.data["train"])
        if names_strokes(strokes) and rival.data["train"] != chosen.data.get("train"):
            with suppress(InputError):
                read_back(inventory, changed := _with_classes(inventory, rival))
                yield (
                    f"The strokes in {strokes} are not used. To learn from them instead, write "
                    f"{changes_text(chosen, changed)} under `data`."
                )


def best_reading(inventory: Inventory) -> Reading:
    """In the first format that has one, with what later formats add. Boxes alone come last."""
    reading, boxed, errors, nothing = None, list[Reading](), list[InputError](), None
    for name in LAYOUTS:
        try:
            reading = _with_format(inventory, reading, name) if reading else _first(inventory, name)
        except NoLabels as error:
            nothing = error
        except InputError as error:
            errors.insert(0 if name == "geo" else len(errors), error)
        if reading and reading.dataset.has_only_boxes:
            boxed.append(reading)
            reading = None
        if name in ("siftflow", "voc") and (reading or errors):
            break  # Other formats would only read their files again.
    for other in boxed:
        if reading and not reading.proposal.is_weak:
            reading = _with_format(inventory, reading, other.proposal.data["format"])
        else:
            reading = other
    if reading:
        reading.proposal.guesses.extend(map(_passed_over, errors))
        return reading
    if cause := next(_causes(inventory, errors), None):
        raise InputError(
            f"{inventory.root}: no config is written, as its data could not be read back.\n{cause}"
        )
    raise nothing or NoLabels(
        f"{inventory.root}: holds no images with labels in a known format. Masks are found in "
        "folders such as images/ and masks/, under their images' names. See docs/formats.md, or "
        "label them with `jcseg paint`."
    )


def _first(inventory: Inventory, name: str, most: int = _MAX_TRIALS) -> Reading | None:
    """The format's first proposal that passes. If all fail, the error is the likeliest one's."""
    errors: list[InputError] = []
    for proposal in itertools.islice(proposals(inventory, name), most):
        try:
            proposal = _with_classes(inventory, proposal)
            dataset = read_back(inventory, proposal)
            return Reading(proposal | Proposal(guesses=[*map(_passed_over, errors[:1])]), dataset)
        except FaultyFiles:
            raise
        except InputError as error:
            errors.append(error)
    if errors:
        raise errors[0]
    return None


def _passed_over(error: InputError) -> str:
    cause = str(error).splitlines()[0]
    return f"Another reading of the folder was tried first, and failed: {cause}"


def _with_classes(inventory: Inventory, proposal: Proposal) -> Proposal:
    settings = proposal.settings(inventory.root)
    # A label raster's classes are named by their values, which a plain list would not keep.
    if settings.classes or settings.format in ("siftflow", "geo"):
        return proposal
    if settings.format in ("folder", "voc") and not proposal.is_weak:
        proposal |= propose_classes(inventory, settings)
    if "classes" in proposal.data:
        return proposal
    classes = list_dataset(proposal.settings(inventory.root), default_cache()).classes
    if proposal.is_weak or not (joined := join_instances(classes)):
        return proposal | Proposal({"classes": classes})
    numbered = abridged(sorted(set(classes) - set(joined)))
    guess = f"Taken for numbered instances, and not for classes: {numbered}."
    return proposal | Proposal({"classes": joined}, [guess])


def _with_format(inventory: Inventory, reading: Reading, name: str) -> Reading:
    """Adds the images that only the format `name` labels, or else says that they are left out."""
    ours, theirs, rival = _labelled(inventory, reading), set[str](), None
    with suppress(InputError):
        # A lone scene with its mask can be split into blocks, where a picture cannot be split.
        if name == "geo":
            is_scene = len(ours) == 1 and header_of(Path(*ours)).is_map
            return (_first(inventory, name) if is_scene else None) or reading
        if (rival := next(proposals(inventory, name), None)) and not rival.is_weak:
            theirs = _labelled(inventory, Reading(rival, listed(rival.settings(inventory.root))))
    if not rival or theirs <= ours:
        return reading
    try:
        other = _first(inventory, name, most=1)
        assert other
        if not theirs > ours:
            pair = (
                (other, reading)
                if reading.proposal.data["format"] == "folder"
                else (reading, other)
            )
            return Reading(joined := _joined(*pair), read_back(inventory, joined))
        if other.dataset.has_only_boxes and not reading.dataset.has_only_boxes:
            raise InputError("They are only boxes.")
        other.proposal.guesses.append(
            f"The labels in the format '{reading.proposal.data['format']}' are not used, as they "
            f"cover only {len(ours):,} of the {len(theirs):,} images: {abridged(sorted(ours), 3)}."
        )
        return other
    except InputError as error:
        reading.proposal.guesses.append(
            f"{len(theirs - ours):,} more images have labels in the format '{name}' in "
            f"{labels_of(rival.data['train'])}, and are NOT used: {str(error).splitlines()[0]} "
            "data.train can list several folders, each with its format."
        )
        return reading


def _labelled(inventory: Inventory, reading: Reading) -> set[str]:
    sources = {example.source for split in reading.dataset.splits.values() for example in split}
    if reading.proposal.data["format"] != "yolo":
        return sources
    # YOLO takes any image without a file for background.
    stems = {path.stem for path in inventory.by_format["yolo"]}
    return {source for source in sources if Path(source).stem in stems}


def _joined(first: Reading, second: Reading) -> Proposal:
    """The second's settings lead, as masks come last and have the most."""
    earlier, data = first.proposal.data, dict(second.proposal.data)
    known = {BACKGROUND, *map(class_key, second.dataset.classes)}
    if data["format"] != "folder":
        data["classes"] = merge_spellings(first.dataset.classes + second.dataset.classes, [])
    elif unknown := sorted(set(map(class_key, first.dataset.classes)) - known):
        raise InputError(f"No file says which values of the masks are {abridged(unknown)}.")
    for split in earlier.keys() & {"train", "test"}:
        data[split] = (data.get(split) or []) + [
            part.changed(format=part.format or earlier["format"]) for part in earlier[split]
        ]
    guess = f"Labels in the formats '{earlier['format']}' and '{data['format']}' are both used."
    return Proposal(data, [*first.proposal.guesses, *second.proposal.guesses, guess])


def _causes(inventory: Inventory, errors: list[InputError]) -> Iterator[object]:
    """Why no reading has passed, the likeliest first."""
    root, stems = inventory.root, {path.stem for path in inventory.images}
    images = {path.parent: path for path in inventory.images if names_images(path.stem)}
    masks = [path for path in inventory.images if path.parent in images and names_labels(path.stem)]
    if masks and 4 * len(images) >= len(inventory.images):  # Each image has a folder of its own.
        mask, image = root / masks[0], images[masks[0].parent]
        if (mask.parent / "label_names.txt").exists():
            yield (
                f"{mask.parent}: is LabelMe's export of one image, which numbers that image's "
                "classes in its own way. Use the JSON files that LabelMe saved, beside the images."
            )
        if (mask.stem + image.stem).isalpha():
            name = f"{image.stem}_mask{mask.suffix}"
            yield f"{mask}: is not named after its image {image.name}. Name each mask as in {name}."
    yield from errors
    for path in inventory.by_format["geo"]:
        if without_type(path.stem) in stems or (stems and names_labels(path.stem)):
            yield (
                f"{root / path}: holds shapes, but no image has a place on the ground to align "
                "them with. Georeference the images. Shapes in pixels, such as QuPath's, need a "
                "GeoJSON file that is named as its image."
            )
    for path in inventory.of_type((".json", ".xml")):
        if without_type(path.stem) in stems:
            yield (
                f"{root / path}: is in no known format. Export the labels as masks, or in one of "
                "the formats in docs/formats.md."
            )
