"""What all stages of a run share."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import jax
import numpy as np

from jcseg_jax.config.settings import Config
from jcseg_jax.runtime.compiler import keeping_compilations
from jcseg_jax.runtime.devices import Devices
from jcseg_jax.runtime.forks import refuse_forked
from jcseg_jax.store.cache import Arrays, Cache, default_directory, digest
from jcseg_jax.store.eviction import open_cache
from jcseg_jax.training.hosts import join_hosts


@dataclass
class Run:
    config: Config
    cache: Cache
    devices: Devices
    seconds: dict[str, float] = field(default_factory=dict)

    @contextmanager
    def timed(self, stage: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.seconds[stage] = round(self.seconds.get(stage, 0) + time.perf_counter() - began, 3)

    def all_texts(self, texts: list[str]) -> list[str]:
        """The texts of all hosts."""
        data = "".join(text + "\0" for text in texts).encode("utf-8", "backslashreplace")
        return (
            self.devices.gather(np.frombuffer(data, np.uint8)).tobytes().decode().split("\0")[:-1]
        )

    def fetch_jointly(self, kind: str, key: str, compute: Callable[[], Arrays]) -> Arrays:
        """A cache entry that all hosts compute together, so all must agree that it is missing."""
        key = digest(key, self.devices.hosts)
        arrays = self.cache.get(kind, key)
        contents = self.all_texts([digest(*arrays.values()) if arrays else ""])
        if arrays is None or len(set(contents)) > 1:
            arrays = compute()
            self.cache.put(kind, key, arrays)
        return arrays


@contextmanager
def start_run(config: Config) -> Iterator[Run]:
    refuse_forked()
    if config.distributed and not jax.distributed.is_initialized():
        join_hosts(config.distributed)
    root = config.cache or default_directory()
    with open_cache(root, config.cache_gb) as cache, keeping_compilations(root):
        yield Run(config, cache, Devices(across_hosts=jax.process_count() > 1))
