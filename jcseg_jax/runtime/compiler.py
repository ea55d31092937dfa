"""XLA settings that save time. Results do not depend on them."""

from functools import cache
from pathlib import Path
from typing import Any

import jax
from llvmlite.binding import get_host_cpu_features

from jcseg_jax.runtime.compiled_entries import remove_damaged

Options = tuple[tuple[str, Any], ...]

_YNNPACK = "xla_cpu_experimental_ynn_fusion_type"
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_enable_fast_min_max": True}
# The older loop emitter vectorises loops that index by a traced scalar; the newer one does not.
FOR_SWEEPS = (*_WIDE_VECTORS.items(), ("xla_cpu_use_fusion_emitters", False))
# Eigen beats YNNPACK on the thin matrix products of EfficientNet.
FOR_BACKBONES = (*_WIDE_VECTORS.items(), (_YNNPACK, ""))
# Only YNNPACK has fast products in bfloat16, but its softmax is slow.
FOR_TRANSFORMERS = (*_WIDE_VECTORS.items(), (_YNNPACK, "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"))
# The older emitter also compiles the pixel head a third faster.
FOR_HEADS = (*FOR_BACKBONES, ("xla_cpu_use_fusion_emitters", False))


@cache
def supported(options: Options) -> dict[str, Any]:
    """Those of the options that this backend and this version of XLA know."""
    if jax.default_backend() != "cpu":
        return {}
    known = {}
    for name, value in options:
        try:
            jax.jit(jax.lax.neg).lower(1.0).compile({name: value})
        except Exception:  # The type of the refusal differs between versions.
            continue
        known[name] = value
    return known


@cache
def multiplies_bfloat16() -> bool:
    """Whether the device has instructions for it. XLA's stand-in is far slower than float32."""
    if jax.default_backend() != "cpu":
        return True
    try:
        features = get_host_cpu_features()
    except RuntimeError:  # LLVM cannot ask every system.
        return False
    return any(present and name.endswith("bf16") for name, present in features.items())


def keep_compilations(cache: Path) -> None:
    """Turns on JAX's persistent compilation cache, unless the user has set it up."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    folder = cache / "compiled"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return  # Compiling again is only slower.
    remove_damaged(folder)
    if not str(folder).isprintable():
        # XLA's own caches take their path as UTF-8, and any other would fail every compilation.
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
