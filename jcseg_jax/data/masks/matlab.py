"""Label matrices and name lists in MATLAB files, or in Octave's text format."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from jcseg_jax.config.limits import MAX_NESTING
from jcseg_jax.data.rasters.raster import check_size
from jcseg_jax.errors import InputError, abridged
from jcseg_jax.runtime.progress import Report

_MATRIX = re.compile(
    r"# name: (\w+)\n# type: [\w ]*matrix\n"
    r"(?:# ndims: 2\n *(\d+) +(\d+)|# rows: (\d+)\n# columns: (\d+))\n([^#]*)"
)
_STRING = re.compile(r"# type: (?:sq_)?string\n# elements: 1\n# length: \d+\n(.*)")
_LABEL_NAMES = ("s", "labelmap", "labels", "mask", "segmentation")
_ANNOTATIONS = re.compile(r"groundTruth\{\d+\}\.Segmentation")  # as in BSDS


def read_labels(path: Path, shape: tuple[int, int] | None, remark: Report) -> np.ndarray:
    """The matrix of labels, wherever in structs and cells it lies. `shape` is the image's."""
    matrices, _ = read_matlab(path)
    ranks = {name: _rank(name, matrix.shape, shape) for name, matrix in matrices.items()}
    best = max(ranks.values(), default=None)
    names = [name for name, rank in ranks.items() if rank == best]
    if len(names) > 1 and all(map(_ANNOTATIONS.fullmatch, names)):
        remark("These masks hold several annotations, and the first is read")
    elif len(names) != 1:
        raise InputError(
            f"{path}: has the matrices [{abridged(matrices)}]. Save the labels as one matrix, "
            "named 'S'."
        )
    elif not names[0].isidentifier():
        remark(f"The labels of these masks are read from the struct or cell {names[0]}")
    matrix = matrices[names[0]]
    check_size(path, *matrix.shape[:2])
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _rank(name: str, sides: tuple[int, ...], image_shape: tuple[int, int] | None) -> list[bool]:
    """The signs that a matrix holds the labels, the most telling first."""
    field = name.rpartition(".")[2].partition("{")[0].casefold()
    by_shape = [math.prod(sides) > 1, image_shape in (sides[:2], sides[1:]), min(sides[:2]) > 1]
    by_name = [field == usual for usual in _LABEL_NAMES]
    return [*by_shape, *by_name, field != "boundaries", len(sides) == 2]


def read_matlab(path: Path) -> tuple[dict[str, Any], list[str]]:
    """The file's dense and sparse matrices, named as in `a{2}.b`, and the strings in `names`."""
    try:
        with path.open("rb") as file:
            if file.read(1) == b"#":
                return _read_octave(path.read_text("utf-8"))
        variables = scipy.io.loadmat(path)
        names = [str(np.ravel(name)[0]).strip() for name in np.ravel(variables.get("names", []))]
    except Exception as error:  # SciPy raises many types for a damaged file.
        raise InputError(
            f"{path}: cannot be read as a MATLAB or Octave file ({error}). Save it with -v7."
        ) from None
    return dict(named for item in variables.items() for named in _matrices(*item)), names


def _matrices(name: str, value: Any, depth: int = 0) -> Iterator[tuple[str, Any]]:
    if depth > MAX_NESTING or not hasattr(value, "dtype"):
        return
    if value.dtype.kind in "buif" and value.ndim in (2, 3):
        yield name, value
    elif value.dtype.names:
        for number, record in enumerate(value.ravel("F"), 1):
            element = f"{name}({number})" if value.size > 1 else name
            for field in value.dtype.names:
                yield from _matrices(f"{element}.{field}", record[field], depth + 1)
    elif value.dtype == object:
        for number, cell in enumerate(value.ravel("F"), 1):
            yield from _matrices(f"{name}{{{number}}}", cell, depth + 1)


def _read_octave(text: str) -> tuple[dict[str, np.ndarray], list[str]]:
    matrices: dict[str, np.ndarray] = {}
    for name, height, width, rows, columns, body in _MATRIX.findall(text):
        values = np.array(body.split(), float)
        # The structs in a cell have the same fields.
        name = f"{name}{{{len(matrices) + 1}}}" if name in matrices else name
        if height:
            matrices[name] = values.reshape((int(height), int(width)), order="F")
        else:
            matrices[name] = values.reshape(int(rows), int(columns))
    return matrices, _STRING.findall(text)
