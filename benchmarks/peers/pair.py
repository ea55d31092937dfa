"""ResNet-18's first stages and DINOv2 in PyTorch at their fastest, with the maps that ours give."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch.nn import functional
from torch.nn.utils.fusion import fuse_conv_bn_weights

State = Mapping[str, torch.Tensor]
_MEAN, _SPREAD = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None] * 255
_PATCH, _HEAD_WIDTH = 14, 64
# Attention is quadratic, so a large image is seen in windows of at most this many tokens a side.
_WINDOW = 36


def normalised(canvases: np.ndarray) -> torch.Tensor:
    return (torch.tensor(canvases).permute(0, 3, 1, 2) - _MEAN) / _SPREAD


class TorchResNet:
    def __init__(self, state: State) -> None:
        self.layers = {}
        for name in (key.removesuffix(".weight") for key, own in state.items() if own.ndim == 4):
            norm = name.replace("conv", "bn").replace("downsample.0", "downsample.1")
            mean, variance, gain, shift = (
                state[f"{norm}.{part}"]
                for part in ("running_mean", "running_var", "weight", "bias")
            )
            kernel, bias = fuse_conv_bn_weights(
                state[f"{name}.weight"], None, mean, variance, 1e-5, gain, shift
            )
            self.layers[name] = kernel.contiguous(memory_format=torch.channels_last), bias

    def convolve(self, x: torch.Tensor, name: str, stride: int = 1) -> torch.Tensor:
        kernel, bias = self.layers[name]
        return functional.conv2d(x, kernel, bias, stride, kernel.shape[2] // 2)

    def stages(self, canvases: np.ndarray) -> list[torch.Tensor]:
        x = normalised(np.pad(canvases, ((0, 0), (0, 1), (0, 1), (0, 0)), mode="edge"))
        maps = [self.convolve(x, "conv1", 2).relu_()]
        x = functional.max_pool2d(maps[0], 3, 2, 1)
        for stage in (1, 2):
            for name, stride in ((f"layer{stage}.0", stage), (f"layer{stage}.1", 1)):
                y = self.convolve(
                    self.convolve(x, f"{name}.conv1", stride).relu_(), f"{name}.conv2"
                )
                x = y.add_(self.convolve(x, f"{name}.downsample.0", 2) if stride > 1 else x).relu_()
            maps.append(x)
        return maps


class TorchDinov2:
    def __init__(self, state: State, layers: Sequence[int], spacing: int) -> None:
        self.state, self.layers, self.spacing = state, layers, spacing
        self.attention = [
            [
                torch.cat([state[f"{block}.{part}.{kind}"] for part in ("query", "key", "value")])
                for kind in ("weight", "bias")
            ]
            for block in (
                f"encoder.layer.{index}.attention.attention" for index in range(layers[-1])
            )
        ]

    def pair(self, name: str) -> tuple[torch.Tensor, torch.Tensor]:
        return self.state[f"{name}.weight"], self.state[f"{name}.bias"]

    def maps(self, canvases: np.ndarray) -> list[torch.Tensor]:
        sides = canvases.shape[1:3]
        size = [_PATCH * max(1, round(side / self.spacing)) for side in sides]
        x = functional.interpolate(normalised(canvases), size, mode="bicubic", antialias=True)
        x = functional.pad(x, [_PATCH // 2] * 4, "reflect")
        x = functional.conv2d(x, *self.pair("embeddings.patch_embeddings.projection"), _PATCH)
        down, across = (math.ceil(side / _WINDOW) for side in x.shape[2:])
        rows = [[*map(self.tokens, row.tensor_split(across, 3))] for row in x.tensor_split(down, 2)]
        tokens = torch.cat([torch.cat(row, 3) for row in rows], 2)
        points = [side // 16 + 1 for side in sides]
        tokens = functional.interpolate(tokens, points, mode="bilinear", align_corners=True)
        return [tokens, functional.avg_pool2d(tokens[:, -x.shape[1] :], 3, 2, 1)]

    def tokens(self, patches: torch.Tensor) -> torch.Tensor:
        count, width, *grid = patches.shape
        places = self.state["embeddings.position_embeddings"]
        square = places[:, 1:].mT.unflatten(2, (math.isqrt(places.shape[1]), -1))
        x = (patches + functional.interpolate(square, grid, mode="bicubic")).flatten(2).mT
        first = self.state["embeddings.cls_token"] + places[:, :1]
        x, kept = torch.cat([first.expand(count, -1, -1), x], 1), []
        for index, attention in enumerate(self.attention):
            x = self.block(x, f"encoder.layer.{index}", attention)
            if index + 1 in self.layers:
                kept.append(functional.layer_norm(x[:, 1:], [width], eps=1e-6))
        return torch.cat(kept, 2).mT.unflatten(2, grid)

    def block(self, x: torch.Tensor, name: str, attention: list[torch.Tensor]) -> torch.Tensor:
        def normed(norm: str) -> torch.Tensor:
            return functional.layer_norm(x, x.shape[2:], *self.pair(f"{name}.{norm}"), eps=1e-6)

        def dense(values: torch.Tensor, layer: str) -> torch.Tensor:
            return functional.linear(values, *self.pair(f"{name}.{layer}"))

        parts = functional.linear(normed("norm1"), *attention).unflatten(2, (3, -1, _HEAD_WIDTH))
        heads = functional.scaled_dot_product_attention(*parts.permute(2, 0, 3, 1, 4))
        merged = dense(heads.transpose(1, 2).flatten(2), "attention.output.dense")
        x = x.addcmul(merged, self.state[f"{name}.layer_scale1.lambda1"])
        wide = functional.gelu(dense(normed("norm2"), "mlp.fc1"))
        return x.addcmul(dense(wide, "mlp.fc2"), self.state[f"{name}.layer_scale2.lambda1"])
