"""A run's `config.json`: the settings that it was given, and what it made of the open ones."""

from typing import Any

from jcseg_jax import __version__
from jcseg_jax.calibration.goals import class_weights_of
from jcseg_jax.data.dataset import Dataset
from jcseg_jax.model.pixel_scorer import PixelScorer
from jcseg_jax.model.segmenter import Segmenter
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
