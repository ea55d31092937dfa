"""All that differs between the recipes, in one table."""

from collections.abc import Mapping
from typing import Any, NamedTuple

Sections = Mapping[str, Mapping[str, Any]]
REGION_ZOOM = 1.5


class Recipe(NamedTuple):
    backbone: str
    # For `model: regions`, for weights without a backbone's name, and without a network.
    offline_backbone: str
    widths: tuple[int, ...]  # the decoder's: at strides 32, 16 and 8, and at each point
    for_regions: Sections  # what `model: regions` changes in the sections' defaults
    step_factor: int = 1  # times the decoder's usual steps
    mirrors: bool = False  # whether full masks are learned and predicted in mirrored views

    def defaults(self, model: str, own_weights: bool) -> dict[str, dict[str, Any]]:
        """The settings that differ from their section's own defaults."""
        # The head draws the boundaries, so coarser and cheaper regions will do.
        changes = self.for_regions if model == "regions" else {"regions": {"max_side": 256}}
        offline = model == "regions" or own_weights
        features = {"backbone": self.offline_backbone if offline else self.backbone}
        sections = {name: dict(own) for name, own in changes.items()}
        return sections | {"features": features | sections.get("features", {})}


RECIPES = {
    "default": Recipe(
        backbone="efficientnet_lite0",
        offline_backbone="efficientnet_lite0",
        widths=(128, 96, 48, 48),
        for_regions={"features": {"zoom": REGION_ZOOM}},
    ),
    "accurate": Recipe(
        backbone="dinov2_small",
        offline_backbone="efficientnet_lite2",
        widths=(192, 160, 96, 96),
        for_regions={
            "features": {"zoom": 2.0},
            "regions": {"scale": 50, "min_size": 30},
            "calibration": {"bootstraps": 8},
        },
        step_factor=3,
        mirrors=True,
    ),
}
