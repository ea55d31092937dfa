"""A model's parts as a manifest and arrays, in every format version."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from jcseg_jax.calibration.calibration import Calibration, check_version, from_json, to_json
from jcseg_jax.config.settings import RegionSettings
from jcseg_jax.errors import InputError
from jcseg_jax.features.encoder import RegionEncoder
from jcseg_jax.features.projection import Projection
from jcseg_jax.features.weights import ARCHITECTURES
from jcseg_jax.model.region_scorer import RegionScorer
from jcseg_jax.runtime.compiler import keep_compilations
from jcseg_jax.store import checkpoint
from jcseg_jax.store.cache import Arrays, default_directory

# The version covers what the arrays mean too: how regions are found, pooled and scored.
FORMAT_VERSION = 1
CALIBRATIONS = ("uncalibrated", "platt", "joint")
_BACKBONE = "backbone_"


class ModelParts(NamedTuple):
    classes: list[str]
    calibrations: dict[str, Calibration]
    backbone_name: str
    scorer: RegionScorer


def model_folder(run: str | os.PathLike[str]) -> Path:
    return Path(run) / "model"


def save_model(parts: ModelParts, run: str | os.PathLike[str], *, overwrite: bool) -> None:
    scorer, encoder = parts.scorer, parts.scorer.encoder
    assert encoder.projection is not None
    manifest = {
        "format_version": FORMAT_VERSION,
        "classes": parts.classes,
        "regions": scorer.settings.model_dump(),
        "backbone": parts.backbone_name,
        "size": encoder.size,
        "calibrations": {name: to_json(one) for name, one in parts.calibrations.items()},
    }
    arrays = {_BACKBONE + name: array for name, array in encoder.backbone.arrays().items()}
    arrays |= {"svms": scorer.svms, **encoder.projection._asdict()}
    checkpoint.save(model_folder(run), manifest, arrays, overwrite=overwrite)


def load_model(run: str | os.PathLike[str]) -> ModelParts:
    """From a run's folder, or from its `model` folder."""
    folder = Path(run) if checkpoint.exists(Path(run)) else model_folder(run)
    if not checkpoint.exists(folder):
        raise InputError(f"{run}: holds no trained model. Give the `output` folder of a run.")
    manifest = checkpoint.read_manifest(folder)
    check_version(manifest.get("format_version"), FORMAT_VERSION, folder)
    keep_compilations(default_directory())
    arrays = checkpoint.read_arrays(folder, manifest)
    try:
        return _parts(manifest, arrays, folder)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{folder}: its manifest is damaged ({error}). Copy it again.") from None


def _parts(manifest: dict[str, Any], arrays: Arrays, folder: Path) -> ModelParts:
    backbone = ARCHITECTURES[manifest["backbone"]]()
    backbone.restore({name.removeprefix(_BACKBONE): array for name, array in arrays.items()})
    calibrations = {
        name: Calibration(**from_json(manifest["calibrations"][name], folder))
        for name in CALIBRATIONS
    }
    lengths = {len(one.a) for one in calibrations.values()} | {len(manifest["classes"])}
    if lengths != {len(arrays["svms"])}:
        raise ValueError("the numbers of classes differ")
    projection = Projection(arrays["mean"], arrays["matrix"])
    encoder = RegionEncoder(backbone, int(manifest["size"]), projection)
    scorer = RegionScorer(RegionSettings(**manifest["regions"]), encoder, arrays["svms"])
    return ModelParts(list(manifest["classes"]), calibrations, manifest["backbone"], scorer)
