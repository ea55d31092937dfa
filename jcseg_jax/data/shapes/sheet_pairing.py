"""Which photo each LabelMe file describes, and which file counts where a photo has several."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from jcseg_jax.data.discovery.inventory import format_of
from jcseg_jax.data.files import real_path, tidy
from jcseg_jax.data.shapes.renaming import stem_of, with_image_names
from jcseg_jax.data.shapes.sheets import Sheet
from jcseg_jax.errors import abridged

Reader = Callable[[Path], Sheet]


@dataclass
class Pairing:
    """An image that is not in the split's folder gets a place in it, under its file's name."""

    images: list[Path]  # those that are in the folder
    names: dict[Path, str]  # of all files, without their type
    sheets: dict[Path, Path] = field(default_factory=dict)  # the file that counts, by place
    elsewhere: dict[Path, Path] = field(default_factory=dict)  # the photo or its file, by place
    conflicts: dict[Path, str] = field(default_factory=dict)  # by place
    unpaired: dict[Path, str] = field(default_factory=dict)  # left to be paired by these names
    unused: dict[Path, str] = field(default_factory=dict)  # files, and why


def pair_sheets(
    names: dict[Path, str], read: Reader, folder: Path, images: list[Path], shared: bool
) -> Pairing:
    """Of `shared` files, which may be another split's too, the folder's images take their own."""
    photos = _by_path(names, read, images)
    rest = {path: name for path, name in names.items() if path not in photos}
    claimed = set(photos.values())
    named = _by_name(rest, read, folder, [image for image in images if image not in claimed])
    photos |= _by_stem(rest, named, read, images)
    pairing, inside, any_inside = Pairing(images, names), set(images), bool(photos or named)
    for path in [path for path in rest if path not in photos]:
        sheet = read(path)
        if path in named:
            pairing.unpaired[path] = named[path]
        elif sheet.photo and shared and any_inside:
            pairing.unused[path] = f"Left out, as their images are not in {folder}"
        elif sheet.photo:
            photos[path] = sheet.photo
        elif sheet.holds_image:
            place = folder / f"{names[path]}.png"
            pairing.sheets[place] = pairing.elsewhere[place] = path
        elif not any_inside:
            # All names may have a prefix or suffix.
            pairing.unpaired[path] = names[path]
    rivals = defaultdict(list)
    for path, photo in photos.items():
        rivals[photo if photo in inside else real_path(photo)].append(path)
    for paths in rivals.values():
        place = photo = photos[paths[0]]
        if photo not in inside:
            place = folder / f"{names[paths[0]]}{photo.suffix}"
            pairing.elsewhere[place] = photo
        _choose(pairing, place, _ranks(photo, paths, read))
    return pairing


def _by_path(names: dict[Path, str], read: Reader, images: list[Path]) -> dict[Path, Path]:
    """By imagePath, unless the file was copied or renamed along with another image."""
    known = {os.path.realpath(image): image for image in images}
    known |= {str(image): image for image in images}
    beside, stems = {image.with_suffix("") for image in images}, set(map(_stem, images))
    photos = {}
    for path, name in names.items():
        stated, own = read(path).photo, stem_of(name)
        photo = stated and (known.get(str(stated)) or known.get(os.path.realpath(stated)))
        if not photo:
            continue
        if path.with_suffix("") in beside:
            fits = photo.with_suffix("") == path.with_suffix("")
        else:
            # Predictions for images of one stem are numbered.
            fits = own not in stems or _stem(photo) in (own, re.sub(r"-\d+$", "", own))
        if fits:
            photos[path] = photo
    return photos


def _by_name(
    names: dict[Path, str], read: Reader, folder: Path, images: list[Path]
) -> dict[Path, str]:
    """Those files that have an image's name, or else state one, with that name."""
    stems = set(map(_stem, images))
    unclaimed = stems - set(map(stem_of, names.values()))
    names = names | {
        path: str(PurePosixPath(name).with_name(stated))
        for path, name in names.items()
        if stem_of(name) not in stems and (stated := read(path).stem).casefold() in unclaimed
    }
    names = with_image_names(names, folder, images)
    return {path: name for path, name in names.items() if stem_of(name) in stems}


def _by_stem(
    names: dict[Path, str], named: dict[Path, str], read: Reader, images: list[Path]
) -> dict[Path, Path]:
    """Where only one image has it. A prediction that was moved may be for a labelled image."""
    counts = Counter(map(_stem, images))
    only = {_stem(image): image for image in images if counts[_stem(image)] == 1}
    claims = Counter(map(stem_of, named.values()))
    stems = {
        path: read(path).stem.casefold()
        for path in names
        if read(path).may_be_uncorrected and not (read(path).photo or path in named)
    }
    stems |= {path: stem_of(name) for path, name in named.items() if claims[stem_of(name)] == 1}
    return {path: only[stem] for path, stem in stems.items() if stem in only}


def _ranks(photo: Path, paths: list[Path], read: Reader) -> dict[Path, tuple[bool, ...]]:
    """A person's file beats a prediction. Then the config's folder counts, and then the name."""
    beside = _saved_beside(photo, paths, read)
    return {
        path: (
            not read(path).is_uncorrected,
            not read(path).may_be_uncorrected,
            path != beside,
            _stem(path) == _stem(photo),
        )
        for path in ([*paths, beside] if beside else paths)
    }


def _saved_beside(photo: Path, known: list[Path], read: Reader) -> Path | None:
    """LabelMe saves there, even when it opened a file in another folder."""
    path = photo.with_suffix(".json")
    if path in known or format_of(path) != "labelme" or any(map(path.samefile, known)):
        return None
    stated = read(path).photo
    # It may be for `a.png`, and the photo `a.jpg`.
    return None if stated and stated != photo and stated.with_suffix(".json") == path else path


def _choose(pairing: Pairing, place: Path, ranks: dict[Path, tuple[bool, ...]]) -> None:
    best = pairing.sheets[place] = max(ranks, key=ranks.__getitem__)
    if len(equals := [path for path in ranks if ranks[path] == ranks[best]]) > 1:
        pairing.conflicts[place] = f"{abridged(equals)}: are all for one image. Keep one of them."
    for path in ranks.keys() - {best}:
        pairing.unused[path] = (
            "Predictions that are not used, as a person's file labels the same image"
            if ranks[path][:2] < ranks[best][:2]
            else "Not used, as another file labels the same image"
        )


def _stem(path: Path) -> str:
    return tidy(path.stem).casefold()
