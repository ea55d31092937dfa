"""What a run has chosen, for its `config.json`, its `metrics.json` and for people."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jcseg_jax import __version__
from jcseg_jax.calibration.goals import class_weights_of
from jcseg_jax.data.dataset import Dataset
from jcseg_jax.features.tiles import Shape
from jcseg_jax.model.pixel_scorer import PixelScorer
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.regions.scorer import RegionScorer
from jcseg_jax.training.run import Run


def settings_of(run: Run, model: Segmenter, dataset: Dataset) -> dict[str, Any]:
    """The choices stand apart, so that the file still trains as the given config did."""
    scorer, style, joint = model.scorer, model.mask_style, model.calibrations["joint"]
    settings = run.config.model_dump(mode="json")
    settings["features"]["backbone"] = run.config.resolved_recipe.backbone
    class_weights = class_weights_of(run.config.calibration, model.classes)
    resolved: dict[str, Any] = {
        "cache": str(run.cache.root),
        "data.classes": dict(zip(model.classes, style.codes, strict=True)) if style else None,
        "data.instances": style and style.instances,
        "data.label_prefix": style and style.prefix,
        "data.label_suffix": style and style.suffix,
        "data.background": dict(enumerate(model.classes)).get(model.finder().background),
        "data.score_repeats": dataset.scores_repeats,
        "data.bands": model.inputs.reading.bands,
        "data.intensity_range": model.inputs.reading.intensity_range,
        "data.resolution": dataset.resolution,
        "features.backbone": scorer.encoder.backbone.name,
        "svm.rounds": None,
        "calibration.memory_gb": run.config.calibration_memory_gb,
        "calibration.search": joint.search,
        "calibration.class_weights": class_weights.tolist(),
    }
    for key in ("a_start", "b_start", "a_grid", "b_grid"):
        resolved[f"calibration.{key}"] = joint.descent.get(key)
    if isinstance(scorer, PixelScorer):
        resolved |= {
            "model": "fused" if scorer.region_weight else "pixels",
            "pixels.head": scorer.head.kind,
            "features.size": scorer.resolution.size,
            "pixels.scale": scorer.resolution.scale,
            "pixels.views": scorer.views,
            "pixels.region_weight": scorer.region_weight,
        }
    else:
        resolved |= {"model": "regions", "features.size": scorer.encoder.size}
    resolved = dict(sorted((resolved | run.resolved).items()))
    return {"version": __version__, **settings, "resolved": resolved}


def facts_of(model: Segmenter, shapes: Sequence[Shape]) -> dict[str, Any]:
    """With a `size`, `scale` is that of the median among images of these shapes."""
    more: dict[str, Any] = {}
    if isinstance(scorer := model.scorer, RegionScorer):
        size, scale, weight = scorer.encoder.size, None, None
    else:
        size, scale, weight = scorer.resolution.size, scorer.resolution.scale, scorer.region_weight
        more["head"] = scorer.head.kind
        if scorer.depth:
            more["cleanings"] = [
                {"classes": [model.classes[at] for at in cleaning.classes], "share": cleaning.share}
                for cleaning in scorer.depth.cleanings
            ]
    side = float(np.median(np.sqrt(np.prod(shapes, axis=1))))
    return {
        "backbone": scorer.encoder.backbone.name,
        "scale": scale or round((size or 0) / side, 3),
        "size": size,
        "region_weight": weight,
    } | more


def in_words(facts: dict[str, Any]) -> str:
    size, weight = facts["size"], facts["region_weight"]
    fitted = f"each image is resized to the area of {size} x {size} pixels"
    meaning = fitted if size else "the same for images of any size"
    scale = f"Backbone {facts['backbone']}. Working scale {facts['scale']:.3g}: {meaning}."
    if weight is None:
        return scale
    return (
        f"{scale} Head: {facts['head']}. "
        f"The regions' weight is {weight:g}{'' if weight else ', so none are computed'}."
    ) + (_about_depth(facts["cleanings"]) if "cleanings" in facts else "")


def _about_depth(cleanings: list[dict[str, Any]]) -> str:
    removed = "; ".join(
        f"{' + '.join(cleaning['classes'])} under {cleaning['share']:.0%}" for cleaning in cleanings
    )
    return " In a volume, each slice's neighbours have a say." + bool(removed) * (
        f" Stray 3D parts are removed, by their share of the largest: {removed}. To keep them, "
        "predict with --keep-strays."
    )
