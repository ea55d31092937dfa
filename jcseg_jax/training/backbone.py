"""The backbone that a run trains on."""

import numpy as np

from jcseg_jax.backbones.backbone import Backbone
from jcseg_jax.backbones.registry import load_backbone
from jcseg_jax.backbones.sources import UnavailableError
from jcseg_jax.config.settings import ACCURATE_OFFLINE
from jcseg_jax.runtime.progress import log
from jcseg_jax.training.run import Run


def backbone_for(run: Run) -> Backbone:
    """`recipe: accurate` must work without the network. The run's config says what it then got."""
    features, backbone = run.config.features, None
    try:
        backbone = load_backbone(features.backbone, features.weights, cache=run.cache.root)
    except UnavailableError as error:
        if run.config.recipe != "accurate":
            raise
        log.warning(str(error))
    hosts_without = run.devices.total(np.array(int(backbone is None)))
    if backbone is not None and not hosts_without:
        return backbone
    log.warning(f"Using {ACCURATE_OFFLINE} in place of {features.backbone}. It is less accurate.")
    features = features.model_copy(update={"backbone": ACCURATE_OFFLINE})
    run.config = run.config.model_copy(update={"features": features})
    return load_backbone(ACCURATE_OFFLINE)
