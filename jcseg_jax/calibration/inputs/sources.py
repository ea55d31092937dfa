"""Where scores come from: files, sequences and iterators, all as images that can be read again."""

import os
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Mapping
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from jcseg_jax.calibration.inputs.forms import split
from jcseg_jax.calibration.inputs.score_files import ScoredImage, check_scores, read_arrays
from jcseg_jax.config.settings import ScoreForm
from jcseg_jax.data.files import find_files
from jcseg_jax.errors import InputError
from jcseg_jax.runtime.progress import track

_SPOOL_IN_MEMORY = 200_000_000  # bytes
_ENDED = object()
Named = tuple[str, ScoredImage]


def images_from(scores: Any, labels: Any, tags: Any, form: ScoreForm) -> Iterable[Named]:
    """Each image with a name for errors. An iterator is read here, once."""
    given = {"scores": scores, "labels": labels, "tags": tags}
    columns = {
        key: column for key, column in given.items() if column is not None or key == "scores"
    }
    if isinstance(scores, str | os.PathLike):
        columns["scores"] = find_files(Path(scores), (".npz",))
    elif isinstance(scores, Mapping):
        columns["scores"] = [scores]
    elif hasattr(scores, "ndim") and getattr(labels, "ndim", None) == 2:
        columns = {key: [column] for key, column in columns.items()}
    for key, column in columns.items():
        if not (_indexable(column) or isinstance(column, Iterable)):
            raise InputError(f"{key}: expected one array an image, not {type(column).__name__}.")
    if not all(map(_indexable, columns.values())):
        rows = zip_longest(*map(_items, columns.values()), fillvalue=_ENDED)
        return _Spool(_read(track(rows, "take scores"), list(columns), form))
    for key, column in columns.items():
        if len(column) != len(columns["scores"]):
            raise InputError(f"There are {len(columns['scores'])} scores but {len(column)} {key}.")
    return _Sequences(columns, form)


def _indexable(column: Any) -> bool:
    # PyTorch's IterableDataset inherits a __getitem__ that only raises.
    streams = any(kind.__name__ == "IterableDataset" for kind in type(column).__mro__)
    return hasattr(column, "__getitem__") and hasattr(column, "__len__") and not streams


def _items(column: Any) -> Iterable[Any]:
    return (column[index] for index in range(len(column))) if _indexable(column) else column


def _read(rows: Iterable[tuple], keys: list[str], form: ScoreForm) -> Iterator[Named]:
    for index, row in enumerate(rows):
        truth = dict(zip(keys, row, strict=True))
        for key in (key for key, value in truth.items() if value is _ENDED):
            raise InputError(f"{key}: ends after {index} entries, before the others.")
        item, name = truth.pop("scores"), f"image {index}"
        if isinstance(item, str | os.PathLike):
            item, name = read_arrays(Path(item)), str(item)
        elif not truth and isinstance(item, tuple | list) and len(item) == 2:
            item = {"scores": item[0], "labels": item[1]}
        arrays = (dict(item) if isinstance(item, Mapping) else {"scores": item}) | truth
        images = split(arrays, form.channels_first, name)
        for place, image in enumerate(images):
            own = name if len(images) == 1 else f"{name.replace('image ', 'batch ')}, image {place}"
            yield own, check_scores(image, own, form.void)


class _Sequences:
    def __init__(self, columns: dict[str, Any], form: ScoreForm) -> None:
        self._columns, self._form = columns, form

    def __iter__(self) -> Iterator[Named]:
        rows = zip(*map(_items, self._columns.values()), strict=True)
        count = len(self._columns["scores"])
        return _read(track(rows, "read scores", count), list(self._columns), self._form)


class _Spool:
    """Copies of an iterator's images: in memory at first, and then in a temporary file."""

    def __init__(self, images: Iterable[Named]) -> None:
        self._file = tempfile.SpooledTemporaryFile(_SPOOL_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._contents = [self._write(*named) for named in images]

    def _write(self, name: str, image: ScoredImage) -> tuple[str, int, list[str]]:
        arrays = {key: value for key, value in image._asdict().items() if value is not None}
        start = self._file.tell()
        try:
            for array in arrays.values():
                np.save(self._file, array)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"{name}: cannot be kept in {tempfile.gettempdir()} ({error}). An iterator's "
                "scores are kept there while they are calibrated; set TMPDIR to a larger disk."
            ) from None
        return name, start, list(arrays)

    def __iter__(self) -> Iterator[Named]:
        for name, start, keys in track(self._contents, "read scores"):
            self._file.seek(start)
            yield name, ScoredImage(**{key: np.load(self._file) for key in keys})
