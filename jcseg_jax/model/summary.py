"""What training chose, for `metrics.json` and for people."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jcseg_jax.features.tiles import Shape
from jcseg_jax.model.pixel_scorer import PixelScorer
from jcseg_jax.regions.scorer import RegionScorer

_HEADS = {
    "decoder": "a decoder",
    "linear": "linear",
    "blend": "a decoder blended with a linear one",
}


def facts_of(scorer: RegionScorer | PixelScorer, shapes: Sequence[Shape]) -> dict[str, Any]:
    """With a `size`, `scale` is that of the median among images of these shapes."""
    if isinstance(scorer, RegionScorer):
        size, scale, weight = scorer.encoder.size, None, None
    else:
        size, scale, weight = scorer.resolution.size, scorer.resolution.scale, scorer.region_weight
    side = float(np.median(np.sqrt(np.prod(shapes, axis=1))))
    return {
        "backbone": scorer.encoder.backbone.name,
        "scale": scale or round((size or 0) / side, 3),
        "size": size,
        "region_weight": weight,
    } | ({} if isinstance(scorer, RegionScorer) else {"head": scorer.head.kind})


def in_words(facts: dict[str, Any]) -> str:
    size, weight = facts["size"], facts["region_weight"]
    fitted = f"each image is resized to the area of {size} x {size} pixels"
    meaning = fitted if size else "the same for images of any size"
    scale = f"Backbone {facts['backbone']}. Working scale {facts['scale']:.3g}: {meaning}."
    if weight is None:
        return scale
    return (
        f"{scale} The head is {_HEADS[facts['head']]}. "
        f"The regions' weight is {weight:g}{'' if weight else ', so none are computed'}."
    )
