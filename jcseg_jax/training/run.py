"""What all stages of a run share."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax

from jcseg_jax.backbones.backbone import Backbone
from jcseg_jax.backbones.function import FunctionBackbone
from jcseg_jax.backbones.registry import load_backbone
from jcseg_jax.config.settings import Config
from jcseg_jax.runtime.compiler import keeping_compilations
from jcseg_jax.runtime.devices import THIS_HOST, Devices
from jcseg_jax.runtime.forks import refuse_forked
from jcseg_jax.runtime.progress import tell
from jcseg_jax.store.cache import Arrays, Cache
from jcseg_jax.store.checksums import digest
from jcseg_jax.store.eviction import open_cache
from jcseg_jax.training.hosts import join_hosts

_SET_CACHE = "Set `cache` to a folder that can be written"


@dataclass(frozen=True)
class Run:
    config: Config
    cache: Cache
    devices: Devices
    seconds: dict[str, float] = field(default_factory=dict)
    resolved: dict[str, Any] = field(default_factory=dict)  # the stages' choices, by config key

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.seconds[stage] = round(self.seconds.get(stage, 0) + time.perf_counter() - began, 3)
        tell("seconds", **{stage: self.seconds[stage]})

    def fetch_jointly(self, kind: str, key: str, compute: Callable[[], Arrays]) -> Arrays:
        """A cache entry that all hosts compute together, so all must agree that it is missing."""
        key = digest(key, self.devices.hosts)
        arrays = self.cache.get(kind, key)
        contents = self.devices.gather_texts([digest(*arrays.values()) if arrays else ""])
        if arrays is None or len(set(contents)) > 1:
            arrays = compute()
            self.cache.put(kind, key, arrays)
        return arrays


@contextmanager
def start_run(config: Config) -> Iterator[Run]:
    refuse_forked()
    if config.distributed and not jax.distributed.is_initialized():
        join_hosts(config.distributed)
    root = config.cache_root
    with (
        _advising_on(root, config.output),
        open_cache(root, config.cache_gb) as cache,
        keeping_compilations(root),
    ):
        yield Run(config, cache, Devices(across_hosts=jax.process_count() > 1))


def backbone_for(config: Config, devices: Devices = THIS_HOST) -> Backbone:
    name, features, cache = config.resolved_recipe.backbone, config.features, config.cache_root
    with devices.failing_together():
        if callable(features.backbone):
            return FunctionBackbone.of(features.backbone, name, features.revision)
        return load_backbone(name, features.weights, revision=features.revision, cache=cache)


@contextmanager
def _advising_on(cache: Path, output: Path) -> Iterator[None]:
    """Names the setting in an error about the cache, whose place most users never chose."""
    try:
        yield
    except OSError as error:
        if not isinstance(error.filename, str):
            raise
        path = Path(error.filename)
        is_result = path.is_relative_to(output) and not cache.is_relative_to(output)
        if (path.is_relative_to(cache) and not is_result) or not os.path.isdir(cache):
            error.strerror = f"{error.strerror}. {_SET_CACHE}"
        raise
