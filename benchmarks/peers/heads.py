"""The head that a PyTorch user would put on a frozen backbone."""

from collections.abc import Sequence

import torch
from torch import nn
from torch.nn import functional

CHANNELS = (16, 24, 40, 112, 320)  # Lite0's
_DROPOUT = (0.25, 0.1, 0.05, 0, 0)
_HEIGHTS = 8


def resized(grid: torch.Tensor, like: torch.Tensor) -> torch.Tensor:
    return functional.interpolate(grid, like.shape[2:], mode="bilinear", align_corners=True)


class Decoder(nn.Module):
    """Top-down: each level adds its map to the one above, mixes by 3 x 3, and adds its logits."""

    def __init__(self, classes: int, scenes: bool, channels: Sequence[int] = CHANNELS) -> None:
        super().__init__()
        # With many classes, width pays more than the two finest levels.
        widths = (160, 128, 64) if classes > 16 else (96, 96, 48, 24, 16)
        self.scenes = scenes
        self.context = nn.Conv2d(channels[-1] + _HEIGHTS, widths[0], 1)
        pairs = zip(channels[::-1], widths, strict=False)
        self.own = nn.ModuleList(nn.Conv2d(inputs, width, 1) for inputs, width in pairs)
        self.down = nn.ModuleList(map(nn.Conv2d, widths, widths[1:], [1] * len(widths)))
        self.mix = nn.ModuleList(nn.Conv2d(width, width, 3, padding=1) for width in widths)
        self.logits = nn.ModuleList(nn.Conv2d(width, classes, 1) for width in widths)

    def forward(
        self, maps: list[torch.Tensor], summary: torch.Tensor, heights: torch.Tensor
    ) -> torch.Tensor:
        """`summary` is the image's mean vector, and `heights` are those of the coarsest rows."""
        bumps = torch.exp(
            -((heights[:, None] * (_HEIGHTS - 1) - torch.arange(_HEIGHTS)[:, None]) ** 2)
        )
        summary = functional.dropout(summary, 0.5, self.training)[..., None]
        context = torch.cat([summary.expand(-1, -1, bumps.shape[2]), bumps], dim=1)[..., None]
        above, logits = self.context(context * self.scenes), None
        for level, grid in enumerate(maps[::-1][: len(self.own)]):
            own = self.own[level](functional.dropout2d(grid, _DROPOUT[level], self.training))
            x = functional.relu(own + (resized(above, grid) if level else above))
            x = x + functional.relu(self.mix[level](x))
            logits = self.logits[level](x) + (resized(logits, grid) if level else 0)
            above = self.down[level](x) if level < len(self.down) else x
        return logits
