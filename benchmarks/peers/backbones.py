"""The PyTorch backbone that gives the same five maps as one of ours."""

from collections.abc import Callable

import numpy as np
import safetensors.torch
import torch
from torch.nn import functional

from benchmarks.peers.efficientnet import TorchBackbone
from benchmarks.peers.pair import TorchDinov2, TorchResNet
from jcseg_jax.backbones.registry import BACKBONES, load_backbone


def maps_like(name: str) -> Callable[[np.ndarray], list[torch.Tensor]]:
    """For uint8 canvases (N, H, W, 3)."""
    if name == "efficientnet_lite0":
        return TorchBackbone().maps
    ours = load_backbone(name)
    first, second = (safetensors.torch.load_file(part.source.fetch()) for part in BACKBONES[name])
    cnn = TorchResNet(first)
    transformer = TorchDinov2(second, ours.transformer.layers, ours.transformer.spacing)
    kernels = [torch.tensor(np.array(layer.kernel[...])).T for layer in ours.cnn.projections]

    @torch.no_grad()
    def maps(canvases: np.ndarray) -> list[torch.Tensor]:
        pairs = zip(cnn.stages(canvases), kernels, strict=True)
        fine = [functional.conv2d(values, kernel[..., None, None]) for values, kernel in pairs]
        return fine + transformer.maps(canvases)

    return maps
