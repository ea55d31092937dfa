"""Label matrices and name lists in MATLAB files, or in Octave's text format."""

import re
from pathlib import Path

import numpy as np

from jcseg_jax.errors import InputError

_MATRIX = re.compile(
    r"# name: (\w+)\n# type: [\w ]*matrix\n"
    r"(?:# ndims: 2\n *(\d+) +(\d+)|# rows: (\d+)\n# columns: (\d+))\n([^#]*)"
)
_STRING = re.compile(r"# type: (?:sq_)?string\n# elements: 1\n# length: \d+\n(.*)")


def read_matlab(path: Path) -> tuple[dict[str, np.ndarray], list[str]]:
    """The file's numeric matrices by name, and the strings in its variable `names`."""
    import scipy.io  # Slow to import, and only these files need it.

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
    return {
        name: value
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and value.ndim in (2, 3) and value.dtype.kind in "buif"
    }, names


def _read_octave(text: str) -> tuple[dict[str, np.ndarray], list[str]]:
    matrices = {}
    for name, height, width, rows, columns, body in _MATRIX.findall(text):
        values = np.array(body.split(), float)
        if height:
            matrices[name] = values.reshape((int(height), int(width)), order="F")
        else:
            matrices[name] = values.reshape(int(rows), int(columns))
    return matrices, _STRING.findall(text)
