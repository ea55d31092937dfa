"""What a model consists of, and its saved form: a manifest and arrays."""

import os
from collections.abc import Sized
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jcseg_jax.backbones.backbone import Backbone
from jcseg_jax.backbones.registry import empty_backbone
from jcseg_jax.calibration.calibration import Calibration, from_json, to_json
from jcseg_jax.config.settings import FeatureSettings, RegionSettings, checked_views
from jcseg_jax.data.fingerprints import Fingerprints
from jcseg_jax.data.image_reading import ImageReading
from jcseg_jax.data.looks import Appearance
from jcseg_jax.data.masks.writing import MaskStyle
from jcseg_jax.errors import InputError, check_version
from jcseg_jax.features.encoder import Encoder
from jcseg_jax.features.tiles import Resolution
from jcseg_jax.heads.registry import HEADS
from jcseg_jax.model.depth import Depth
from jcseg_jax.model.inputs import Inputs
from jcseg_jax.model.pixel_scorer import PixelScorer
from jcseg_jax.model.upgrade import FORMAT_VERSION, upgraded
from jcseg_jax.objects.settings import Splitting
from jcseg_jax.regions.encoder import RegionEncoder
from jcseg_jax.regions.projection import Projection
from jcseg_jax.regions.scorer import RegionScorer
from jcseg_jax.runtime.forks import refuse_forked
from jcseg_jax.store import checkpoint, runs
from jcseg_jax.store.cache import Arrays

CALIBRATIONS = ("uncalibrated", "platt", "joint")
_BACKBONE = "backbone_"


class Calibrated(NamedTuple):
    calibrations: dict[str, Calibration]
    temperatures: dict[str, float]  # for each calibration, if there were labels to fit them to
    head_alone: "Calibrated | None" = None  # the same without the regions' scores, for an export

    def without_sharpening(self) -> "Calibrated":
        """For a head that has seen the images it was calibrated on, and is too right there."""
        return self._replace(temperatures={n: max(t, 1.0) for n, t in self.temperatures.items()})


@dataclass(frozen=True, eq=False, repr=False)
class ModelParts:
    classes: list[str]
    scorer: RegionScorer | PixelScorer
    inputs: Inputs
    calibrations: dict[str, Calibration]
    temperatures: dict[str, float]  # for each calibration, if there were labels to fit them to
    head_alone: Calibrated | None = None  # of a model with regions, for its export
    mask_style: MaskStyle | None = None  # of the training masks
    splitting: Splitting | None = None  # if the training masks numbered their objects
    trained_on: Fingerprints | None = None
    background: int | None = None  # the class that has no objects, where its name does not tell


def run_folder(path: Path) -> Path:
    """Either a run's folder or its `model` folder names a model."""
    return path.resolve().parent if checkpoint.exists(path) else path


def content_checksum(run: str | os.PathLike[str]) -> str:
    """Of its model. Two saves of one model have the same."""
    return checkpoint.checksum(runs.model_in(Path(run)))


def save_model(model: ModelParts, run: str | os.PathLike[str], *, overwrite: bool) -> None:
    def resaved(earlier: Path) -> tuple[dict[str, Any], Arrays]:
        return _content(ModelParts(**load_fields(earlier)))

    refuse_forked()
    runs.save_model(Path(run), _content(model), overwrite=overwrite, resaved=resaved)


def _content(model: ModelParts) -> tuple[dict[str, Any], Arrays]:
    scorer = model.scorer
    manifest: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "classes": model.classes,
        "backbone": scorer.encoder.backbone.name,
        "reading": model.inputs.reading.model_dump(),
        "mask_style": model.mask_style and model.mask_style.model_dump(mode="json"),
        "sides": model.inputs.sides,
        "splitting": model.splitting and model.splitting.model_dump(mode="json"),
        "appearance": model.inputs.appearance.model_dump(),
        "background": model.background,
        "depth": None,
    }
    if architecture := scorer.encoder.backbone.architecture:
        manifest["architecture"] = architecture.model_dump(mode="json")
    arrays = scorer.encoder.backbone.arrays(_BACKBONE)
    arrays |= model.trained_on.arrays() if model.trained_on else {}
    if regions := scorer if isinstance(scorer, RegionScorer) else scorer.regions:
        assert regions.encoder.projection is not None
        manifest |= {"regions": regions.settings.model_dump(), "size": regions.encoder.size}
        manifest["crop"] = regions.encoder.crop
        arrays |= {"svms": regions.svms, **regions.encoder.projection._asdict()}
    if isinstance(scorer, PixelScorer):
        facts, head_arrays = scorer.head.saved()
        facts |= {"head": scorer.head.kind, "region_weight": scorer.region_weight}
        manifest["pixels"] = asdict(scorer.resolution) | facts | {"views": scorer.views}
        manifest["depth"] = scorer.depth and scorer.depth.model_dump(mode="json")
        arrays |= head_arrays
    manifest |= _as_json(Calibrated(model.calibrations, model.temperatures, model.head_alone))
    return manifest, arrays


def _as_json(calibrated: Calibrated) -> dict[str, Any]:
    calibrations, temperatures, head_alone = calibrated
    return {
        "calibrations": {name: to_json(calibration) for name, calibration in calibrations.items()},
        "temperatures": temperatures,
    } | ({"head_alone": _as_json(head_alone)} if head_alone else {})


def load_fields(run: str | os.PathLike[str]) -> dict[str, Any]:
    """The fields of `ModelParts`, from a run's folder or from its `model` folder."""
    refuse_forked()
    runs.finish_replacing(run_folder(Path(run)))
    folder = runs.model_in(Path(run))
    manifest = checkpoint.read_manifest(folder)
    check_version(manifest.get("format_version"), FORMAT_VERSION, folder)
    arrays = checkpoint.read_arrays(folder, manifest)
    try:
        manifest = upgraded(manifest)
        if (head := (manifest.get("pixels") or {}).get("head")) in (None, *HEADS):
            return _fields(manifest, arrays, folder)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{folder}: its manifest is damaged ({error}). Copy it again.") from None
    raise InputError(f"{folder}: its head, '{head}', is not in this installation. Add its code.")


def _fields(manifest: dict[str, Any], arrays: Arrays, folder: Path) -> dict[str, Any]:
    backbone = empty_backbone(manifest["backbone"], manifest.get("architecture"))
    classes = list(manifest["classes"])
    backbone.restore(arrays, _BACKBONE)
    calibrations, temperatures, head_alone = _calibrated(manifest, len(classes), folder)
    style = MaskStyle(**manifest["mask_style"]) if manifest["mask_style"] else None
    per_class: list[Sized] = [arrays[name] for name in ("svms", "learned") if name in arrays]
    per_class += [manifest["depth"]["odds"]] if manifest["depth"] else []
    _check_lengths([*per_class, style.codes if style else classes], len(classes))
    background = manifest["background"]
    scorer = (_pixel_scorer if "learned" in arrays else _region_scorer)(manifest, arrays, backbone)
    return {
        "classes": classes,
        "calibrations": calibrations,
        "scorer": scorer,
        "inputs": _inputs(manifest, scorer.resizes),
        "temperatures": temperatures,
        "mask_style": style,
        "head_alone": head_alone,
        "splitting": manifest["splitting"] and Splitting(**manifest["splitting"]),
        "trained_on": Fingerprints.restored(arrays),
        "background": None if background is None else range(len(classes))[background],
    }


def _calibrated(content: dict[str, Any], classes: int, folder: Path) -> Calibrated:
    calibrations = {
        name: Calibration(**from_json(content["calibrations"][name], folder))
        for name in dict.fromkeys([*CALIBRATIONS, *content["calibrations"]])
    }
    _check_lengths([calibration.a for calibration in calibrations.values()], classes)
    temperatures = {name: float(value) for name, value in content["temperatures"].items()}
    if not all(0 < value < np.inf for value in temperatures.values()):
        raise ValueError("a temperature is not positive")
    alone = content.get("head_alone")
    return Calibrated(calibrations, temperatures, alone and _calibrated(alone, classes, folder))


def _check_lengths(per_class: list[Sized], classes: int) -> None:
    if set(map(len, per_class)) != {classes}:
        raise ValueError("the numbers of classes differ")


def _inputs(manifest: dict[str, Any], resizes: bool) -> Inputs:
    reading, looks, sides = ImageReading(**manifest["reading"]), manifest["appearance"], None
    if manifest["sides"]:
        small, large = sides = tuple(manifest["sides"])
        if not 0 < small <= large < np.inf:
            raise ValueError("the training images' sides are no range")
    appearance = Appearance(**looks) if looks else Appearance.of_reading(reading)
    return Inputs(reading, appearance, sides, resizes, bool(manifest["depth"]))


def _region_scorer(manifest: dict[str, Any], arrays: Arrays, backbone: Backbone) -> RegionScorer:
    size = None if "pixels" in manifest else int(manifest["size"])
    crop = FeatureSettings(crop=manifest["crop"]).crop
    encoder = RegionEncoder(backbone, size, Projection(arrays["mean"], arrays["matrix"]), crop)
    return RegionScorer(RegionSettings(**manifest["regions"]), encoder, arrays["svms"])


def _pixel_scorer(manifest: dict[str, Any], arrays: Arrays, backbone: Backbone) -> PixelScorer:
    pixels = manifest["pixels"]
    (height, width), weight = pixels["tile"], float(pixels["region_weight"])
    return PixelScorer(
        Resolution(pixels["scale"], pixels["size"], (height, width)),
        Encoder(backbone),
        HEADS[pixels["head"]].restored(pixels, arrays),
        _region_scorer(manifest, arrays, backbone) if weight else None,
        weight,
        checked_views(pixels["views"]),
        manifest["depth"] and Depth(**manifest["depth"]),
    )
