"""The backbones that a run starts from."""

from pathlib import Path
from typing import NamedTuple

from jcseg_jax.backbones.backbone import Backbone
from jcseg_jax.backbones.registry import load_backbone
from jcseg_jax.backbones.sources import UnavailableError
from jcseg_jax.config.settings import Config
from jcseg_jax.runtime.devices import THIS_HOST, Devices
from jcseg_jax.runtime.progress import log


class Backbones(NamedTuple):
    wanted: Backbone
    cnn: Backbone | None = None  # that may take its place, if a probe says so


def backbones_for(config: Config, cache: Path, devices: Devices = THIS_HOST) -> Backbones:
    """A recipe's own backbone has a stand-in that needs no network."""
    recipe, weights, failures = config.resolved_recipe, config.features.weights, []
    try:
        wanted = load_backbone(recipe.backbone, weights, cache=cache)
    except UnavailableError as error:
        if recipe.backbone == recipe.offline_backbone or weights:
            raise
        failures.append(str(error))
    if not (failures := devices.gather_texts(failures)):
        return Backbones(
            wanted, load_backbone(recipe.offline_backbone) if recipe.probes_transformer else None
        )
    log.warning(
        f"Using {recipe.offline_backbone} in place of {recipe.backbone}, so the model will be less "
        f"accurate. {failures[0]}"
    )
    return Backbones(load_backbone(recipe.offline_backbone))
