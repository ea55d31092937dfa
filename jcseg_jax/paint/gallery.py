"""The images to paint, with their names and their contents."""

import io
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from functools import cached_property, lru_cache
from pathlib import Path, PurePosixPath

import numpy as np

from jcseg_jax.data.files import tidy
from jcseg_jax.data.grouping import Item
from jcseg_jax.data.images import encoded
from jcseg_jax.data.rasters.parts import Part, is_part
from jcseg_jax.data.tracking import Checksums, Known
from jcseg_jax.errors import InputError
from jcseg_jax.interactive.images import Images
from jcseg_jax.store.atomic import write_bytes
from jcseg_jax.store.checksums import digest, sha256

_BY_CONTENT = re.compile(r"image-(\d+)-[0-9a-f]{12}")


class Gallery:
    """A file in the folder has its relative name. Any other image is named by its content."""

    def __init__(
        self, images: Images, folder: Path | None, copies: Path, checksums: Checksums
    ) -> None:
        self.images, self.folder, self.checksums = images, folder, checksums
        self._copies, self._contents = copies, dict[int, str]()
        self._indices = (
            {n: i for i, n in enumerate(named(images.files, folder, copies))} if folder else {}
        )
        self._names = dict(enumerate(self._indices))

    def titles(self) -> list[str]:
        if self.folder:
            return list(self._names.values())
        files = self.images.files
        return [Path(*path.parts[-1 - is_part(path) :]).as_posix() for path in files] or [
            f"image {index}" for index in range(len(self.images))
        ]

    def name(self, index: int) -> str:
        if index not in self._names:
            self._names[index] = f"image-{index}-{self.content(index)}"
        return self._names[index]

    def content(self, index: int) -> str:
        """What the image was when it was first asked for."""
        if index not in self._contents:
            self._contents[index] = self._present_content(index)
        return self._contents[index]

    def check(self, index: int) -> None:
        """Refuses a file that another has replaced while the painter runs."""
        if self.folder and self.content(index) != self._present_content(index):
            raise InputError(
                f"{self.name(index)}: has been changed or replaced since it was opened. Start the "
                "painter again, and each mask finds its image."
            )

    def key(self, index: int) -> str:
        """What a browser knows the image by, also after a restart."""
        self.check(index)
        return f"{self.content(index)}|{self.name(index)}"

    def index_of_key(self, key: str) -> int | None:
        content, _, name = key.partition("|")
        return self.locate([(name, content)]).get((name, content))

    def locate(self, known: Iterable[Known]) -> dict[Known, int]:
        """The images that had those names and contents, as far as they are here."""
        if self.folder:
            names = present_names(known, self._files, self.checksums)
            indices = {image: self._indices.get(name) for image, name in names.items()}
        else:
            indices = {image: self.index_of(image[0]) for image in known}
            lost = [image for image, index in indices.items() if index is None]
            for index in sorted({*range(len(self.images))} - {*indices.values()}):
                with suppress(InputError):
                    if same := [image for image in lost if image[1] == self.content(index)]:
                        indices[same[0]] = index
                        lost.remove(same[0])
        located = {image: index for image, index in indices.items() if index is not None}
        self._contents = {index: image[1] for image, index in located.items()} | self._contents
        return located

    def index_of(self, name: str) -> int | None:
        if self.folder:
            return self._indices.get(name)
        index = int(match[1]) if (match := _BY_CONTENT.fullmatch(name)) else len(self.images)
        return index if index < len(self.images) and self.name(index) == name else None

    def by_index(self, by_name: Mapping[str, Item]) -> dict[int, Item]:
        """Without the images that are not here."""
        pairs = ((self.index_of(name), item) for name, item in by_name.items())
        return {index: item for index, item in pairs if index is not None}

    def mask_name(self, index: int, taken: Collection[str]) -> str:
        """The image's stem, unless another image has that too."""
        name, used = self.name(index), set(map(_folded, taken))
        stem = str(PurePosixPath(name).with_suffix(""))
        choices = [stem] * (self._stems[_folded(stem)] < 2) + [name] * (name != stem)
        if self._twins[_folded(name)] > 1:
            raise InputError(
                f"{name}: another image's name differs from it only in case or spaces, so "
                "training could mix up their masks. Rename one of them."
            )
        choices.append(f"{stem}-{digest(name)[:8]}")
        return next(f"{stem}.png" for stem in choices if _folded(f"{stem}.png") not in used)

    def copy(self, index: int) -> str | None:
        """The name of a copy for training to read, unless the image is a file in the folder."""
        path = self.images.path(index)
        if path and self.folder:
            return path.name if path.parent == self._copies else None
        suffix, content = (
            (path.suffix, path.read_bytes()) if path and path.is_file() else self._as_file(index)
        )
        write_bytes(self._copies / (name := self.name(index) + suffix), content)
        return name

    def _present_content(self, index: int) -> str:
        """A file's checksum, and then the name of the slice or window, if it is one."""
        if not self.folder:
            return content_digest(self.images, index)
        file = Part.of(path := self.images.files[index]).file
        try:
            return self.checksums.of(file) + f"/{path.name}" * (file != path)
        except OSError as error:
            raise InputError(
                f"{file}: cannot be read ({error.strerror}). If it was renamed or moved, start the "
                "painter again."
            ) from None

    def _as_file(self, index: int) -> tuple[str, bytes]:
        raster, file = self.images.raster(index), io.BytesIO()
        is_plain = raster.bands in (1, 3) and not (raster.has_alpha or self.images.missing(index))
        if raster.values.dtype == np.uint8 and is_plain:
            values = raster.values if raster.palette is None else self.images.read(index).rgb
            return ".png", encoded(values[..., 0] if values.shape[2] == 1 else values, "png")
        import tifffile  # Slow to import.

        values = raster.values if self.images.reading.bands else raster.values[..., : raster.bands]
        if missing := self.images.missing(index):
            values = np.where(missing.labels()[..., None], np.float32("nan"), values)
        values, layout = (values, "contig") if values.shape[2] > 1 else (values[..., 0], None)
        tifffile.imwrite(
            file, values, photometric="minisblack", compression="zlib", planarconfig=layout
        )
        return ".tif", file.getvalue()

    @cached_property
    def _files(self) -> dict[str, Path]:
        assert self.folder
        return named((Part.of(path).file for path in self.images.files), self.folder, self._copies)

    @cached_property
    def _stems(self) -> Counter[str]:
        return Counter(_folded(str(PurePosixPath(name).with_suffix(""))) for name in self._indices)

    @cached_property
    def _twins(self) -> Counter[str]:
        return Counter(map(_folded, self._indices))


def named(paths: Iterable[Path], folder: Path, copies: Path) -> dict[str, Path]:
    """By their relative names. `relative_to` would take a second for thousands."""
    tops = ((copies if path.parts[:-1] == copies.parts else folder, path) for path in paths)
    return {"/".join(path.parts[len(top.parts) :]): path for top, path in tops}


def file_of(name: str, content: str) -> Known:
    """The name and the checksum of an image's file."""
    checksum = content.partition("/")[0]
    return name.removesuffix(content.removeprefix(checksum)), checksum


def present_names(
    known: Iterable[Known], files: Mapping[str, Path], checksums: Checksums
) -> dict[Known, str]:
    """Of the images that had those names and contents, and whose files are among `files`."""
    homes = {image: file_of(*image) for image in known}
    moved = checksums.locate(homes.values(), files)
    return {
        image: moved[file] + image[1].removeprefix(file[1])
        for image, file in homes.items()
        if file in moved
    }


def content_digest(images: Images, index: int) -> str:
    path = images.path(index)
    return (sha256(path) if path and path.is_file() else digest(images.raster(index).values))[:12]


@lru_cache(1 << 16)
def _folded(name: str) -> str:
    return tidy(name).casefold()
