"""Brings the manifest of a model that an earlier release saved to today's format."""

from typing import Any

# The version covers what the arrays mean too: how images are tiled, pooled and scored.
FORMAT_VERSION = 10

# Keys that came after version 1, with the values that keep an earlier model's predictions.
# The fields that came to the reading and the splitting have such values as their defaults.
_ADDED: dict[str, Any] = {"reading": {}, "temperatures": {}} | dict.fromkeys(
    ("mask_style", "sides", "splitting", "crop", "appearance", "background", "depth")
)


def upgraded(manifest: dict[str, Any]) -> dict[str, Any]:
    """The arrays need no change. docs/api.md lists what each version added."""
    version, manifest = manifest["format_version"], _ADDED | manifest
    if version < 3 and "pixels" in manifest:
        manifest["pixels"] = manifest["pixels"] | {"views": 1}
    if version < 5 and "pixels" in manifest:
        manifest["pixels"] = manifest["pixels"] | {"head": "decoder"}
    if version < 8:
        manifest["reading"] = {"sees_imagej_tables": True} | manifest["reading"]
    if version < 9:
        manifest["reading"] = {"sparse_bands": None} | manifest["reading"]
    return manifest
