"""Warm prediction of one image, beside the PyTorch decoder.

python -m benchmarks.races.latency RUN IMAGE OUTPUT.json

The peer's time does not depend on its decoder's weights, so they are left at random.
"""

import argparse
import json
from functools import partial
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch.nn import functional

from benchmarks.machine import fastest_in_turns
from benchmarks.peers.efficientnet import TorchBackbone, fastest_precision
from benchmarks.peers.heads import Decoder
from jcseg_jax import Segmenter
from jcseg_jax.runtime.allocator import reuse_large_buffers


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("run", "image", "output"):
        parser.add_argument(name, type=Path)
    options = parser.parse_args()
    reuse_large_buffers()
    model, image = Segmenter.load(options.run), np.asarray(Image.open(options.image))
    backbone, size = TorchBackbone(), model.scorer.resolution.working_shape(image.shape)[::-1]
    head = Decoder(len(model.classes), True).to(memory_format=torch.channels_last).eval()

    @torch.no_grad()
    def theirs(precision: torch.autocast) -> np.ndarray:
        canvas = np.asarray(Image.fromarray(image).resize(size, Image.Resampling.BICUBIC))
        with precision:
            maps = backbone.maps(canvas[None])
            heights = torch.linspace(0, 1, maps[-1].shape[2])[None]
            logits = head(maps, maps[-1].mean(dim=(2, 3)), heights).float()
        logits = functional.interpolate(logits, image.shape[:2], mode="bilinear")
        return logits[0].permute(1, 2, 0).numpy().argmax(axis=2)

    precisions = fastest_precision(), torch.autocast("cpu", enabled=False)
    sides = partial(model.predict, image), *(partial(theirs, one) for one in precisions)
    found = dict(zip(("ours", "peer", "float32"), fastest_in_turns(*sides, rounds=30), strict=True))
    options.output.write_text(json.dumps(found))


if __name__ == "__main__":
    main()
