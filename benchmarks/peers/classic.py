"""R-CNN with AlexNet and Fast R-CNN with VGG16 in PyTorch, channels last, up to fc6."""

from pathlib import Path

import numpy as np
import safetensors.torch
import torch
from torch.nn import functional

# The place of each convolution in torchvision's list: its stride, padding and pooling.
_LAYERS = {
    "alexnet": {0: (4, 2, 3), 3: (1, 2, 3), 6: (1, 1, 0), 8: (1, 1, 0), 10: (1, 1, 3)},
    "vgg16": {
        place: (1, 1, 2 * (place in (2, 7, 14, 21)))
        for place in (0, 2, 5, 7, 10, 12, 14, 17, 19, 21, 24, 26, 28)
    },
}
_MEAN, _SPREAD = 255 * torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])
_CROPS = 16


class TorchClassic:
    def __init__(self, name: str, weights: Path) -> None:
        self.name = name
        self.state = {
            key: own.contiguous(memory_format=torch.channels_last) if own.ndim == 4 else own
            for key, own in safetensors.torch.load_file(weights).items()
        }
        fc6 = "classifier.1" if name == "alexnet" else "pre_logits.fc1"
        self.fc6 = self.state.pop(f"{fc6}.weight").flatten(1), self.state[f"{fc6}.bias"]

    @torch.no_grad()
    def describe(self, canvas: np.ndarray, fractions: np.ndarray) -> np.ndarray:
        """Like ours, it describes each distinct box once."""
        boxes, order = np.unique(fractions, axis=0, return_inverse=True)
        boxes = np.round(boxes * np.tile(canvas.shape[:2], 2)).astype(int)
        image = ((torch.tensor(canvas) - _MEAN) / _SPREAD)[None].permute(0, 3, 1, 2)
        grids = self._warped(image, boxes) if self.name == "alexnet" else self._pooled(image, boxes)
        return functional.linear(torch.cat(grids).flatten(1), *self.fc6).relu_().numpy()[order]

    def _warped(self, image: torch.Tensor, boxes: np.ndarray) -> list[torch.Tensor]:
        def crops(own: np.ndarray) -> torch.Tensor:
            parts = (image[..., top:bottom, left:right] for top, left, bottom, right in own)
            resized = [functional.interpolate(part, 224, mode="bilinear") for part in parts]
            return torch.cat(resized).contiguous(memory_format=torch.channels_last)

        return [self._convolve(crops(boxes[i : i + _CROPS])) for i in range(0, len(boxes), _CROPS)]

    def _pooled(self, image: torch.Tensor, boxes: np.ndarray) -> list[torch.Tensor]:
        grid = functional.pad(self._convolve(image), (0, 1, 0, 1))
        return [
            functional.adaptive_max_pool2d(grid[..., top : bottom + 1, left : right + 1], 7)
            for top, left, bottom, right in (boxes + np.array([8, 8, 7, 7])) // 16
        ]

    def _convolve(self, x: torch.Tensor) -> torch.Tensor:
        for place, (stride, padding, pool) in _LAYERS[self.name].items():
            own = (self.state[f"features.{place}.{part}"] for part in ("weight", "bias"))
            x = functional.conv2d(x, *own, stride, padding)
            x = (functional.max_pool2d(x, pool, 2) if pool else x).relu_()
        return x
