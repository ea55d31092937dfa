"""Leaves the transformer out where it adds too little for its time."""

import numpy as np

from jcseg_jax.features.encoder import Encoder
from jcseg_jax.features.tiles import Resolution
from jcseg_jax.runtime.progress import log
from jcseg_jax.store.cache import Arrays
from jcseg_jax.store.checksums import digest
from jcseg_jax.training.pixels.probing import Candidate, Probe, price_of

# What the pair takes longer than the CNN alone, in passes of that CNN.
_PASSES = 4
# Below this many working pixels, the probe would cost about as much as it could save.
_WORTH_PROBING = 30e6
_EVIDENCE = 2.0  # standard errors, for a third of the sample to settle it


def choose_encoder(probe: Probe, pair: Encoder, cnn: Encoder, resolution: Resolution) -> Encoder:
    pixels = probe.working_pixels(resolution)
    if pixels < _WORTH_PROBING or not probe.can_tell:
        return pair
    price = price_of(_PASSES * pixels)

    def measure() -> Arrays:
        candidates = Candidate(pair, resolution), Candidate(cnn, resolution)
        for gain, error in probe.gains(*candidates, "DINOv2"):
            if abs(gain - price) > _EVIDENCE * error:
                break
        return {"gain": np.array([gain, error])}

    key = digest(probe.key, pair.key, cnn.key, resolution)
    gain, error = probe.run.fetch_jointly("resolutions", key, measure)["gain"]
    # A single window has no error, and shows nothing.
    if not error or gain > price:
        return pair
    log.warning(
        f"DINOv2 is left out: in a quick probe it changed the accuracy by {100 * gain:+.1f} "
        f"points, too little for its time. features.backbone={pair.backbone.name} insists on it."
    )
    return cnn
