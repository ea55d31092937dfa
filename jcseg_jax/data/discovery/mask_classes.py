"""Proposes classes and void for the values or colours that a folder's masks hold."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy import ndimage

from jcseg_jax.config.data import Code, DataSettings
from jcseg_jax.data.class_files import may_name_classes
from jcseg_jax.data.classes import (
    BACKGROUND,
    background_of,
    class_key,
    means_blank,
    refuse_too_many,
)
from jcseg_jax.data.dataset import VOID, Example
from jcseg_jax.data.discovery.census import Census, take_census
from jcseg_jax.data.discovery.inventory import Inventory
from jcseg_jax.data.discovery.proposal import Proposal
from jcseg_jax.data.discovery.trial import listed, loaded
from jcseg_jax.data.files import file_stem
from jcseg_jax.data.formats.folder import images_and_masks
from jcseg_jax.data.formats.voc import VOC_CLASSES
from jcseg_jax.data.grouping import grouped, spaced
from jcseg_jax.data.masks.instances import (
    MAY_BE_NUMBERED,
    NAMES,
    may_number_objects,
    numbers_objects,
)
from jcseg_jax.data.masks.legend import Legend, class_file_of, find_legend
from jcseg_jax.data.masks.reader import MaskReader
from jcseg_jax.data.masks.stored import read_stored
from jcseg_jax.data.pairing.affixes import cores_of
from jcseg_jax.data.pairing.words import names_labels, names_strokes, stem_key
from jcseg_jax.errors import InputError, abridged

_BLACK, _WHITE, _VOC_VOID = (0, 0, 0), (255, 255, 255), (224, 224, 192)
_SAMPLED = 8  # masks, or class files
_MAX_PAINTED = 0.35  # the share of all pixels that strokes may cover
_GAPS = 0.02  # below this share of all pixels, black is more likely unpainted than a class
_GROUND = 0.25  # above this share, a 0 that no file names is more likely the background


def propose_classes(inventory: Inventory, settings: DataSettings) -> Proposal:
    files = _paired_masks(inventory, settings)
    # A few masks are enough to dismiss a wrong layout.
    sample = take_census(spaced(files, _SAMPLED))
    if 2 * len(sample.faults) > len(sample.files):
        inventory.refuse(sample.faults, len(sample.files))
    census = take_census(files) if len(files) > _SAMPLED else sample
    inventory.refuse(census.faults, len(files))
    if not census.pixels:
        raise InputError(
            f"{files[0]}: has several pages or channels. Save one of shape (H, W), or a stack with "
            "its axes, as in tifffile's metadata={'axes': 'ZYX'}."
        )
    if census.odd:  # They may be no masks at all, so another layout gets its turn.
        raise InputError(
            f"{census.odd[0]}: is in colour, and the other masks hold values. Save it as they are, "
            "or move it away."
        )
    drawn = _training_strokes(files, settings)
    strokes = take_census(drawn) if drawn else census
    bare = _bare_code(settings, strokes)
    if drawn and bare is not None:
        masks = census.pixels - strokes.pixels
        if masks[bare] > _GAPS * masks.total():
            guess = (
                f"The test masks are not used: {bare} is a class there, and none in the strokes."
            )
            untested = propose_classes(inventory, settings.changed(test=None))
            return untested | Proposal({"test": None}, [guess])
    proposal = _from_class_files(inventory, settings, census, bare)
    if not proposal.data:
        proposal |= _from_values(settings, census, bare)
    if census.smoothed:
        guess = "The masks' edges look smoothed, so their pixels take the nearest listed value."
        proposal |= Proposal({"snap_masks": True}, [guess])
    return proposal


def _training_strokes(files: list[Path], settings: DataSettings) -> list[Path]:
    """If their folders are named so and the test's are not: full masks would hide what is bare."""
    named = {(split, names_strokes(str(part.labels))) for split, part in settings.parts()}
    if named != {("train", True), ("test", False)}:
        return []
    parts = (part for split, part in settings.parts() if split == "train")
    folders = [settings.folder / (part.labels or "") for part in parts]
    return [path for path in files if any(map(path.is_relative_to, folders))]


def _paired_masks(inventory: Inventory, settings: DataSettings) -> list[Path]:
    """Those that have an image, as most must."""
    dataset, parts = listed(settings), [part for _, part in settings.parts()]
    images = {example.part.file for split in dataset.splits.values() for example in split}
    inventory.refuse(dataset.problems, len(images))
    paired, stems = dataset.label_files, {stem_key(file_stem(path)) for path in images}
    masks = {path for part in parts for path in images_and_masks(settings, part)[1]}
    spare = (path for path in sorted(masks - dataset.accounted) if path.suffix.lower() != ".txt")
    orphans = [path for path in spare if not cores_of(file_stem(path)) & stems]
    if not paired or (len(orphans) > len(paired) and not any(part.list for part in parts)):
        raise InputError(
            f"{orphans[0] if orphans else settings.folder}: no image has this mask's name, as with "
            f"{len(orphans):,} of {len(masks):,} masks. Name them after their images."
        )
    # A stack has its painted slices in its place.
    slices = {path for path in dataset.accounted if path.parent in paired}
    return sorted((paired | slices) - {path.parent for path in slices})


def _bare_code(settings: DataSettings, census: Census) -> Code | None:
    """What lies between the strokes, if the masks are strokes. These need two classes."""
    ((bare, count),) = census.pixels.most_common(1)
    painted = sorted(set(census.pixels) - {bare})
    # 255 may be void, or stand for 1.
    if bare not in (0, _BLACK, _WHITE) or len(painted) < 2 or painted == [1, 255]:
        return None
    share = 1 - count / census.pixels.total()
    telling = filter(names_labels, reversed(census.files[0].relative_to(settings.folder).parts))
    if names_strokes(next(telling, "")):
        return bare if share < 2 * _MAX_PAINTED else None
    if share > _MAX_PAINTED or len(painted) > 64:
        return None
    classes = {str(code): [code] for code in (bare, *painted)}
    settings = settings.changed(classes=classes, instances=False, snap_masks=census.smoothed)
    splits = loaded(settings).splits.values()
    examples = [example for split in splits for example in split]
    return bare if _look_like_strokes(spaced(examples, _SAMPLED)) else None


def _look_like_strokes(examples: Iterable[Example]) -> bool:
    """Strokes are long, and so are cracks. But a crack shows in the image, and some strokes do not.

    The label 0 is bare.
    """
    long = painted = 0
    contrasts = defaultdict(list)  # of each class with what lies beside it, in standard deviations
    for example in examples:
        with suppress(InputError):
            assert example.read_labels
            image = example.read_image()
            step = -(-max(image.shape) // 1500)
            labels = example.read_labels((image.shape[0], image.shape[1]))[::step, ::step]
            for label in np.unique(labels[labels > 0]):
                marked = labels == label
                long, painted = long + _long_area(marked), painted + int(marked.sum())
                if (ring := ndimage.maximum_filter(marked, 7) & (labels == 0)).any():
                    under, beside = image[::step, ::step][marked], image[::step, ::step][ring]
                    spread = np.sqrt((under.var(axis=0) + beside.var(axis=0)) / 2) + 1
                    contrasts[label].append(np.max(abs(under.mean(0) - beside.mean(0)) / spread))
    return 2 * long > painted and any(np.median(values) < 0.5 for values in contrasts.values())


def _long_area(marked: np.ndarray) -> int:
    """Of the parts that are over four widths long. A square or a disc measures just over two."""
    parts = ndimage.label(marked, np.ones((3, 3)))[0][marked]
    depths = ndimage.distance_transform_edt(np.pad(marked, 1))[1:-1, 1:-1][marked]
    areas = np.bincount(parts)[1:]
    # A band's mean depth is a quarter of its width, and half a pixel.
    widths = 4 * np.bincount(parts, depths)[1:] / areas - 2
    return int(areas[areas > 4 * widths**2].sum())


def _from_class_files(
    inventory: Inventory, settings: DataSettings, census: Census, bare: Code | None
) -> Proposal:
    """From a file of a usual name, which must fit, or else from the first other that does."""
    parts, root = [part for _, part in settings.parts()], settings.folder
    if usual := class_file_of(settings, parts):
        return _from_file(settings, usual[0].relative_to(root), census, bare)
    labels = [Path(), *(part.labels for part in parts if part.labels)]
    homes = {root / up for folder in labels for up in (folder, *folder.parents)}
    near = (path for file in inventory.files if (path := inventory.root / file).parent in homes)
    guesses = []
    for file in [path.relative_to(root) for path in near if may_name_classes(path)][:_SAMPLED]:
        named = settings.changed(classes=file.as_posix())
        try:
            return _from_file(named, file, census, bare)
        except InputError as error:
            guesses.append(f"{file} is not used for the classes' names. {error}")
    return Proposal(guesses=guesses)


def _from_file(settings: DataSettings, file: Path, census: Census, bare: Code | None) -> Proposal:
    parts = [part for _, part in settings.parts()]
    legend = find_legend(settings, parts, [])
    things = [name for name in legend.classes if class_key(name) != BACKGROUND]
    if len(things) == 1 and not census.smoothed and numbers_objects(census.files):
        return _instances([BACKGROUND, *things])
    proposal = _completed(legend, file.as_posix(), census, bare)
    legend = find_legend(settings.changed(**proposal.data), parts, [])
    reader = MaskReader(legend, lambda *_: None, census.smoothed)
    # The reader knows more ways than the census, and words the error.
    for code in _unknown_codes(census, legend)[:_SAMPLED]:
        witness = next(path for path, codes in census.per_mask.items() if code in codes)
        reader.read(witness)
    return proposal


def _unknown_codes(census: Census, legend: Legend) -> list[Code]:
    codes = list(census.pixels)
    return [code for code, of in zip(codes, legend.lookup(codes), strict=True) if of is None]


def _completed(legend: Legend, file: str, census: Census, bare: Code | None) -> Proposal:
    """For classes that a file names, though perhaps not all that the masks hold."""
    names, pixels = legend.classes, census.pixels
    unknown = set(_unknown_codes(census, legend))
    classes, guesses = dict[str, list[Code]](), [f"The classes' names are taken from {file}."]
    zero = _BLACK if _BLACK in pixels else 0
    in_order = legend.meanings == {index: index for index in range(len(names))}
    lacks_ground, is_ground = background_of(names) == VOID, pixels[zero] > _GROUND * pixels.total()
    from_one: dict[str, list[Code]] = {name: [value] for value, name in enumerate(names, 1)}
    # Beside colours, a legend's values are only the order of the file's lines.
    stated = (code for code in legend.meanings if isinstance(code, tuple) == legend.by_colour)
    codes = grouped(stated, legend.meanings.__getitem__)
    as_stated = {name: codes[index] for index, name in enumerate(names)}
    if bare is not None and bare not in unknown:
        (label,) = legend.lookup([bare])
        name = "" if label is None or label == VOID else names[label]
        if name and means_blank(name) and class_key(name) != BACKGROUND:
            classes = {other: as_stated[other] for other in names if other != name}
        elif in_order and (lacks_ground or len(names) in unknown):
            classes = from_one
        elif name:
            guesses.append(
                f"The masks look like sparse strokes, but {file} calls {bare} '{name}'. If it "
                "means 'unlabelled', add it to data.void."
            )
            bare = None
    elif in_order and lacks_ground and (len(names) in unknown or len(names) == 1):
        classes = {BACKGROUND: [0], **from_one}
        if len(names) == 1 and 1 not in pixels:
            classes[names[0]] = [255]
            unknown.discard(255)
        guesses.append(f"{file} is one name short, so 0 is taken for the background.")
    elif in_order and lacks_ground and zero in pixels:
        guesses.append(
            f"Mask value 0 is taken for '{names[0]}', the first name in {file}. If it is not, give "
            "each class's value in data.classes."
        )
    elif bare is None and lacks_ground and zero in unknown and is_ground:
        classes = {BACKGROUND: [zero], **as_stated}
        guesses.append(
            f"{file} has no name for {zero}, which is taken for the background. If it means "
            "'unlabelled', move it to data.void."
        )
        unknown.discard(zero)
    void: list[Code] = [code for code in (0, 255, _BLACK, _WHITE) if code in unknown - {bare}]
    if void:
        guesses.append(f"Taken for void, as no class has it: {abridged(void)}.")
    if classes:
        void += [code for code, label in legend.meanings.items() if label == VOID and code != bare]
    return Proposal({"classes": classes or file}, guesses) | _void(void, bare)


def _from_values(settings: DataSettings, census: Census, bare: Code | None) -> Proposal:
    files, pixels = census.files, census.pixels
    if settings.format == "voc" and set(pixels) - {255} == set(range(len(VOC_CLASSES))):
        return Proposal(guesses=["The masks' 21 values are taken for PASCAL VOC's classes."])
    if bare is None and not census.smoothed and numbers_objects(files):
        return _instances(NAMES)
    if len(pixels) == 1 and read_stored(files[0]).no_data == 0:
        guess = "The masks mark 0 as no-data, but have one other value, so 0 is the background."
        return Proposal({"classes": {BACKGROUND: [0], "foreground": [*pixels]}}, [guess])
    if len(pixels) < 2:
        raise InputError(
            f"{files[0]}: holds only {abridged(pixels)}, and no mask holds anything else. Label at "
            "least two classes."
        )
    codes = sorted(set(pixels) - {bare})
    is_binary = codes == [0, 1, 255] and not any({1, 255} <= c for c in census.per_mask.values())
    marks: list[Code] = [] if is_binary or len(codes) < 3 else [255, 65535, _BLACK, _VOC_VOID]
    void = [code for code in marks if code in codes and _looks_void(code, pixels)]
    codes = [code for code in codes if code not in void]
    refuse_too_many(codes, files[0].parent)
    classes = {_placeholder(code): [code] for code in codes}
    if is_binary or (len(codes) == 2 and codes[0] in (0, _BLACK)):
        classes = {BACKGROUND: codes[:1], "foreground": codes[1:]}
    guesses = [f"Taken for void, and not for a class: {abridged(void)}."] if void else []
    guesses.append(
        "No file names the classes, so their names are made up. Rename them, and move any value "
        "that means 'unlabelled' to data.void."
    )
    if bare is None and len(classes) > 2 and may_number_objects(files, void):
        guesses.append(MAY_BE_NUMBERED)
    return Proposal({"classes": classes}, guesses, list(classes)) | _void(void, bare)


def _instances(names: Sequence[str]) -> Proposal:
    guess = (
        "The masks are taken for instance masks, which number their objects, so all but 0 is "
        f"'{names[1]}'. If the numbers are classes, remove data.instances and list them."
    )
    return Proposal({"classes": list(names), "instances": True}, [guess])


def _void(codes: list[Code], bare: Code | None) -> Proposal:
    if bare is None:
        return Proposal({"void": codes} if codes else {})
    guess = (
        f"The masks are taken for sparse strokes, so {bare} is void. If they show thin objects on "
        f"a background, move {bare} from data.void to a class of its own."
    )
    return Proposal({"void": [bare, *codes]}, [guess])


def _looks_void(code: Code, pixels: Counter[Code]) -> bool:
    if isinstance(code, tuple):
        return code == _VOC_VOID or pixels[code] < _GAPS * pixels.total()
    # After 0, 1 and 2 it is a marker. After 0, 85 and 170 it is the last class.
    below = max((other for other in pixels if isinstance(other, int) and other < code), default=0)
    return below < max(64, 2 * len(pixels))


def _placeholder(code: Code) -> str:
    if isinstance(code, tuple) and max(code) < 256:
        return f"colour_{bytes(code).hex()}"
    return f"class_{code}"
