"""Where each image's results go, and whether something is in their way."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import numpy as np

from jcseg_jax.data.files import PICTURES_MARK, tidy
from jcseg_jax.data.rasters.band_files import scene_name
from jcseg_jax.data.rasters.decoding import PictureFile
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.errors import InputError
from jcseg_jax.evaluation import pictures

OVERLAYS, CONFIDENCE, OBJECTS = "overlays", "confidence", "objects"


def stem_of(path: Path) -> str:
    return scene_name(part.file) if (part := Part.of(path)).all_bands else path.stem


def result_stems(files: Sequence[Path], folders: Sequence[Path] = ()) -> list[PurePosixPath]:
    """Each file's stem, behind its subfolders in one of `folders`.

    Those that are the same to a file system that ignores case are numbered.
    """
    known = set(folders)

    def placed(path: Path) -> PurePosixPath:
        file = Part.of(path).file
        top = next((up for up in file.parents if up in known), file.parent)
        return PurePosixPath(*file.parent.relative_to(top).parts, stem_of(path))

    stems = list(map(placed, files))
    keys = [tidy(str(stem)).casefold() for stem in stems]
    taken, uses = set(keys), Counter[str]()
    for index, key in enumerate(keys):
        uses[key] += 1
        if uses[key] > 1:
            while f"{key}-{uses[key]}" in taken:
                uses[key] += 1
            taken.add(f"{key}-{uses[key]}")
            stems[index] = PurePosixPath(f"{stems[index]}-{uses[key]}")
    return stems


def unlisted_predictions(
    root: Path, photos: dict[str, Path], read: Callable[[Path], np.ndarray]
) -> Callable[[Path], bool]:
    """Knows the pictures of a release that kept no ledger. `photos` are by their results' names.

    A mask is unchanged if it still gives the overlay that was written with it.
    """

    @cache
    def is_unchanged(name: str) -> bool:
        with suppress(InputError):
            mask, shown = (PictureFile(up / name).decode().values for up in (root, root / OVERLAYS))
            labels, image = mask[..., 0], read(photos[name])
            if mask.shape == (*image.shape[:2], 1) and labels.dtype.kind == "u":
                return np.array_equal(shown, np.asarray(pictures.small_overlay(image, labels)))
        return False

    def is_ours(path: Path) -> bool:
        if path.name not in photos:
            return False
        if path.parent == root / CONFIDENCE and (path.parent / PICTURES_MARK).exists():
            return True
        return is_unchanged(path.name)

    return is_ours
