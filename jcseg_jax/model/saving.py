"""A model's parts as a manifest and arrays, in every format version."""

import os
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jcseg_jax.backbones.backbone import Backbone
from jcseg_jax.backbones.layers import Network
from jcseg_jax.backbones.registry import empty_backbone
from jcseg_jax.calibration.calibration import Calibration, check_version, from_json, to_json
from jcseg_jax.config.settings import RegionSettings, checked_views
from jcseg_jax.data.images import ImageReading
from jcseg_jax.data.writing.masks import MaskStyle
from jcseg_jax.errors import InputError
from jcseg_jax.features.pyramid import PyramidEncoder
from jcseg_jax.features.tiles import Resolution
from jcseg_jax.model.pixel_scorer import PixelScorer
from jcseg_jax.pixels.head import PixelHead
from jcseg_jax.pixels.predictor import PixelPredictor
from jcseg_jax.regions.encoder import RegionEncoder
from jcseg_jax.regions.projection import Projection
from jcseg_jax.regions.scorer import RegionScorer
from jcseg_jax.runtime.forks import refuse_forked
from jcseg_jax.store import checkpoint
from jcseg_jax.store.cache import Arrays

# The version covers what the arrays mean too: how images are tiled, pooled and scored.
FORMAT_VERSION = 3
CALIBRATIONS = ("uncalibrated", "platt", "joint")
_BACKBONE, _HEAD = "backbone_", "head_"


class ModelParts(NamedTuple):
    classes: list[str]
    calibrations: dict[str, Calibration]
    backbone_name: str
    scorer: RegionScorer | PixelScorer
    reading: ImageReading
    temperatures: dict[str, float]  # for each calibration, if there were labels to fit them to
    mask_style: MaskStyle | None  # of the training masks; the first releases saved none


def model_folder(run: str | os.PathLike[str]) -> Path:
    return Path(run) / "model"


def run_folder(path: Path) -> Path:
    """Either a run's folder or its `model` folder names a model."""
    return path.resolve().parent if checkpoint.exists(path) else path


def save_model(parts: ModelParts, run: str | os.PathLike[str], *, overwrite: bool) -> None:
    """Version 1 has the regions' keys alone. Version 2 may have `pixels`, and 3 their `views`."""
    refuse_forked()
    scorer = parts.scorer
    manifest: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "classes": parts.classes,
        "backbone": parts.backbone_name,
        "reading": parts.reading.model_dump(),
        "temperatures": parts.temperatures,
        "mask_style": parts.mask_style and parts.mask_style.model_dump(mode="json"),
    }
    arrays = _named(_BACKBONE, scorer.encoder.backbone)
    if regions := scorer if isinstance(scorer, RegionScorer) else scorer.regions:
        assert regions.encoder.projection is not None
        manifest |= {"regions": regions.settings.model_dump(), "size": regions.encoder.size}
        arrays |= {"svms": regions.svms, **regions.encoder.projection._asdict()}
    if isinstance(scorer, PixelScorer):
        predictor = scorer.predictor
        manifest["pixels"] = asdict(scorer.resolution) | {
            "region_weight": scorer.region_weight,
            "views": scorer.views,
            "scenes": predictor.scenes,
            "channels": predictor.head.channels,
            "widths": predictor.head.widths,
        }
        arrays |= _named(_HEAD, predictor.head)
        arrays |= {"moments": predictor.moments, "learned": predictor.learned}
    manifest["calibrations"] = {name: to_json(one) for name, one in parts.calibrations.items()}
    checkpoint.save(model_folder(run), manifest, arrays, overwrite=overwrite)


def load_model(run: str | os.PathLike[str]) -> ModelParts:
    """From a run's folder, or from its `model` folder."""
    refuse_forked()
    folder = Path(run) if checkpoint.exists(Path(run)) else model_folder(run)
    if not checkpoint.exists(folder):
        raise InputError(f"{run}: holds no trained model. Give the `output` folder of a run.")
    manifest = checkpoint.read_manifest(folder)
    check_version(manifest.get("format_version"), FORMAT_VERSION, folder)
    arrays = checkpoint.read_arrays(folder, manifest)
    try:
        return _parts(manifest, arrays, folder)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{folder}: its manifest is damaged ({error}). Copy it again.") from None


def _parts(manifest: dict[str, Any], arrays: Arrays, folder: Path) -> ModelParts:
    backbone, classes = empty_backbone(manifest["backbone"]), list(manifest["classes"])
    _restore(_BACKBONE, backbone, arrays)
    calibrations = {
        name: Calibration(**from_json(manifest["calibrations"][name], folder))
        for name in dict.fromkeys([*CALIBRATIONS, *manifest["calibrations"]])
    }
    per_class = [one.a for one in calibrations.values()]
    per_class += [arrays[name] for name in ("svms", "learned") if name in arrays]
    if {len(values) for values in per_class} != {len(classes)}:
        raise ValueError("the numbers of classes differ")
    read = _pixel_scorer if "learned" in arrays else _region_scorer
    reading = ImageReading(**manifest.get("reading", {}))
    scorer = read(manifest, arrays, backbone)
    temperatures = {name: float(value) for name, value in manifest.get("temperatures", {}).items()}
    if not all(0 < value < np.inf for value in temperatures.values()):
        raise ValueError("a temperature is not positive")
    style = MaskStyle(**manifest["mask_style"]) if manifest.get("mask_style") else None
    name = manifest["backbone"]
    return ModelParts(classes, calibrations, name, scorer, reading, temperatures, style)


def _region_scorer(manifest: dict[str, Any], arrays: Arrays, backbone: Backbone) -> RegionScorer:
    size = None if "pixels" in manifest else int(manifest["size"])
    encoder = RegionEncoder(backbone, size, Projection(arrays["mean"], arrays["matrix"]))
    return RegionScorer(RegionSettings(**manifest["regions"]), encoder, arrays["svms"])


def _pixel_scorer(manifest: dict[str, Any], arrays: Arrays, backbone: Backbone) -> PixelScorer:
    own = manifest["pixels"]
    head, weight = (
        PixelHead(own["channels"], len(arrays["learned"]), own["widths"]),
        float(own["region_weight"]),
    )
    _restore(_HEAD, head, arrays)
    height, width = own["tile"]
    return PixelScorer(
        Resolution(own["scale"], own["size"], (height, width)),
        PyramidEncoder(backbone),
        PixelPredictor(head, arrays["moments"], arrays["learned"], bool(own["scenes"])),
        _region_scorer(manifest, arrays, backbone) if weight else None,
        weight,
        checked_views(own["views"]) if manifest["format_version"] >= 3 else 1,
    )


def _named(prefix: str, network: Network) -> Arrays:
    return {prefix + name: array for name, array in network.arrays().items()}


def _restore(prefix: str, network: Network, arrays: Arrays) -> None:
    own = {name: array for name, array in arrays.items() if name.startswith(prefix)}
    network.restore({name.removeprefix(prefix): array for name, array in own.items()})
