"""The machine that figures were measured on, and what it can do at best."""

import platform
import re
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from jcseg_jax.runtime.compiler import multiplies_bfloat16
from jcseg_jax.runtime.threads import cores, map_in_threads


def describe_machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    name = model[1] if model else platform.processor()
    bfloat16 = "with" if multiplies_bfloat16() else "without"
    count = "one core" if cores() == 1 else f"{cores()} cores"
    return f"{count} of {name} ({bfloat16} bfloat16), JAX {jax.__version__}"


def seconds(function: Callable[[], object]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - began


def first_and_best(function: Callable[[], object], repeats: int = 3) -> tuple[float, float]:
    """Seconds for the first call, which compiles, and for the fastest later one."""
    return seconds(function), min(seconds(function) for _ in range(repeats))


def fastest_in_turns(*functions: Callable[[], object], rounds: int = 3) -> list[float]:
    """Each one's least seconds. Taking turns spreads the machine's slow spells over all."""
    return np.min([[seconds(one) for one in functions] for _ in range(rounds)], axis=0).tolist()


def limits() -> tuple[float, float]:
    """Float32 operations a second in a large product, and bytes read a second by all cores."""
    matrix = np.ones((2048, 2048), np.float32)
    parts = [np.ones(2**26, np.int32) for _ in range(cores())]
    product, reading = fastest_in_turns(
        lambda: matrix @ matrix, lambda: [*map_in_threads(np.max, parts)], rounds=20
    )
    return 2 * 2048**3 / product, sum(part.nbytes for part in parts) / reading
