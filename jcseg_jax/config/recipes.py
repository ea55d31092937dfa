"""All that differs between the recipes, in one table."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

Sections = Mapping[str, Mapping[str, Any]]
REGION_ZOOM = 1.5
CNN = "efficientnet_lite0"  # for `model: regions`, and for a file of weights alone


class Recipe(NamedTuple):
    """What a recipe puts where the config is silent."""

    backbone: str = CNN
    tuned_backbone: str = CNN  # for fine-tuning
    model: str = "pixels"
    # Whether regions may join the model where tags or saved scores need them anyway.
    fuses_found_regions: bool = False
    widths: tuple[int, ...] = (128, 96, 48, 48)  # at strides 32, 16 and 8, and at each point
    step_factor: int = 1  # times the decoder's usual steps
    muon: bool = False  # whether it descends by Muon, whose steps are slower and learn more
    mirrors: bool = False  # whether full masks are learned and predicted in mirrored views
    # What `model: regions` changes in the sections' defaults.
    for_regions: Sections = MappingProxyType({"features": {"zoom": REGION_ZOOM}})

    def defaults(self, model: str) -> Sections:
        # The head draws the boundaries, so coarser and cheaper regions will do.
        return self.for_regions if model == "regions" else {"regions": {"max_side": 256}}


RECIPES = {
    "fast": Recipe(),
    "default": Recipe("dinov2_small_resnet18", fuses_found_regions=True, muon=True),
    "accurate": Recipe(
        backbone="dinov2_small",
        tuned_backbone="dinov2_small",
        model="fused",
        widths=(192, 160, 96, 96),
        step_factor=3,
        mirrors=True,
        for_regions={
            "features": {"zoom": 2.0},
            "regions": {"scale": 50, "min_size": 30},
            "calibration": {"bootstraps": 8},
        },
    ),
}
