"""The packages that only some users need."""

from importlib.util import find_spec

from jcseg_jax.errors import InputError

_EXTRAS = {
    "geo": ("Maps", "rasterio pyogrio shapely pyproj"),
    "video": ("Videos", "av"),
    "volumes": ("NIfTI volumes", "nibabel"),
    "onnx": ("Exports", "onnx onnxruntime"),
}


def has(*modules: str) -> bool:
    return all(map(find_spec, modules))


def install_line(extra: str) -> str:
    subject, packages = _EXTRAS[extra]
    return f"{subject} need the extra jcseg-jax[{extra}]. Run `pip install {packages}`."


def require(extra: str, source: object, *modules: str) -> None:
    if not has(*modules):
        raise InputError(f"{source}: {install_line(extra)}")
