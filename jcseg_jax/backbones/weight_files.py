"""Fills a backbone from a `.pth` or safetensors file, without PyTorch and running no code of it."""

import math
import pickle
import struct
import zipfile
from collections import OrderedDict, UserDict
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, NamedTuple

import ml_dtypes
import numpy as np
import safetensors.numpy

from jcseg_jax.backbones.backbone import Backbone
from jcseg_jax.errors import InputError, abridged

# What DataParallel, torch.compile and a DINOv2 classifier add to the names of what they wrap.
_WRAPPERS = ("module", "_orig_mod", "dinov2", "dinov2_with_registers")
_LEGACY_MAGIC = 0x1950A86A20F9469CFC6C
_STORAGE_TYPES = {
    "FloatStorage": np.dtype("<f4"),
    "DoubleStorage": np.dtype("<f8"),
    "HalfStorage": np.dtype("<f2"),
    "BFloat16Storage": np.dtype(ml_dtypes.bfloat16),
    "LongStorage": np.dtype("<i8"),
    "IntStorage": np.dtype("<i4"),
}


class _State(UserDict[str, np.ndarray]):
    """A state dict under plain names, which notes the tensors that nothing has asked for."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        for name, tensor in read_state_dict(path).items():
            plain = ".".join(part for part in name.split(".") if part not in _WRAPPERS)
            if plain in self:
                raise InputError(f"{path}: holds '{plain}' twice. Save one model's state_dict().")
            self[plain] = tensor
        filled = (name for name, tensor in self.data.items() if tensor.size)
        self.unread = [name for name in filled if not name.endswith(".num_batches_tracked")]

    def __getitem__(self, name: str) -> np.ndarray:
        if name in self.unread:
            self.unread.remove(name)
        tensor = super().__getitem__(name)
        return tensor.astype(np.float32) if tensor.itemsize == 2 else tensor  # Folding needs more.


def fill(backbone: Backbone, path: Path, name: str) -> Backbone:
    """The file must hold the backbone's tensors and no others. An error calls it `name`."""
    state = _State(path)
    try:
        arrays = backbone.from_torch(state)
        backbone.restore(arrays)
        if unused := [key for key in state.unread if not key.startswith(backbone.unused_tensors)]:
            raise ValueError(f"it has tensors that {name} does not use ({abridged(unused)})")
    except (KeyError, ValueError) as error:
        cause = f"it has no tensor {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{path}: does not hold {name} weights: {cause}. "
            "Check that features.backbone and features.weights belong together."
        ) from None
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise InputError(f"{path}: holds NaN or infinite weights. Use an earlier checkpoint.")
    return backbone


class _Storage(NamedTuple):
    key: str
    dtype: np.dtype


class _Tensor(NamedTuple):
    storage: _Storage
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]


class _ForeignObject(Exception):
    pass


class _AllowListUnpickler(pickle.Unpickler):
    """Builds dicts and inert descriptions of tensors; refuses every other global."""

    def __init__(self, file: IO[bytes], storages: dict[str, _Storage]) -> None:
        super().__init__(file, encoding="utf-8")
        self.storages = storages

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("collections", "OrderedDict"):
            return OrderedDict
        if module == "torch._utils" and name in ("_rebuild_tensor", "_rebuild_tensor_v2"):
            return lambda *arguments: _Tensor(*arguments[:4])
        if (module, name) == ("torch._utils", "_rebuild_parameter"):
            return lambda tensor, *_: tensor
        if module == "torch" and name in _STORAGE_TYPES:
            return name
        raise _ForeignObject(f"{module}.{name}")

    def persistent_load(self, identity: Any) -> _Storage:
        _, kind, key = identity[:3]
        return self.storages.setdefault(key, _Storage(key, _STORAGE_TYPES[kind]))


def read_state_dict(path: Path) -> dict[str, np.ndarray]:
    """The arrays of a legacy or zip `.pth` file, or of a safetensors file."""
    try:
        with path.open("rb") as file:
            head = file.read(9)
            file.seek(0)
            if head[8:] == b"{":
                return safetensors.numpy.load_file(path)
            return _read_zip(file) if head.startswith(b"PK") else _read_legacy(file)
    except _ForeignObject as error:
        raise InputError(
            f"{path}: holds a Python object ({error}), which is not loaded because it could run "
            "code. Save only the tensors: torch.save(model.state_dict(), path)."
        ) from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}. Check features.weights.") from None
    except Exception as error:  # A damaged pickle can raise anything.
        raise InputError(
            f"{path}: is not a readable .pth or safetensors file of tensors ({error}). "
            "Download it again, or save it with torch.save(model.state_dict(), path)."
        ) from None


def _read_zip(file: IO[bytes]) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(file) as archive:
        folder = archive.namelist()[0].split("/")[0]
        with archive.open(f"{folder}/data.pkl") as index:
            tensors = _AllowListUnpickler(index, {}).load()
        return _arrays(tensors, lambda key: archive.read(f"{folder}/data/{key}"))


def _read_legacy(file: IO[bytes]) -> dict[str, np.ndarray]:
    storages: dict[str, _Storage] = {}
    if _AllowListUnpickler(file, storages).load() != _LEGACY_MAGIC:
        raise ValueError("no PyTorch header")
    _protocol, _system, tensors, keys = (
        _AllowListUnpickler(file, storages).load() for _ in range(4)
    )
    contents = {}
    for key in keys:
        (length,) = struct.unpack("<q", file.read(8))
        contents[key] = file.read(length * storages[key].dtype.itemsize)
    return _arrays(tensors, contents.__getitem__)


def _arrays(tensors: Any, read: Callable[[str], bytes]) -> dict[str, np.ndarray]:
    tensors = tensors.get("state_dict", tensors)
    arrays = {}
    for name, tensor in tensors.items():
        if not isinstance(tensor, _Tensor):
            raise ValueError(f"'{name}' is no tensor")
        flat = np.frombuffer(read(tensor.storage.key), tensor.storage.dtype)
        if math.prod(tensor.shape) > flat.size:
            raise ValueError(f"'{name}' is larger than its storage")
        # Unlike as_strided, this constructor checks that the view stays inside the buffer.
        arrays[str(name)] = np.ndarray(
            tensor.shape,
            flat.dtype,
            flat.view(np.uint8),
            tensor.offset * flat.itemsize,
            tuple(stride * flat.itemsize for stride in tensor.strides),
        )
    return arrays
