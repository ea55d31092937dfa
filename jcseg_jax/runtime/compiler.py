"""XLA settings that save time. Results do not depend on them."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

Options = tuple[tuple[str, Any], ...]

_CONFIGURING = threading.Lock()
_YNNPACK = "xla_cpu_experimental_ynn_fusion_type"
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_enable_fast_min_max": True}
FOR_SWEEPS = tuple(_WIDE_VECTORS.items())
# Eigen beats YNNPACK on the thin matrix products of EfficientNet.
FOR_BACKBONES = (*_WIDE_VECTORS.items(), (_YNNPACK, ""))
# Only YNNPACK has fast products in bfloat16, but its softmax is slow.
# Their time goes to those products, so LLVM's costlier passes gain nothing.
FOR_TRANSFORMERS = (
    *_WIDE_VECTORS.items(),
    (_YNNPACK, "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"),
    ("xla_backend_optimization_level", 1),
)
# The older loop emitter compiles the pixel head a third faster.
FOR_HEADS = (*FOR_BACKBONES, ("xla_cpu_use_fusion_emitters", False))


@cache
def jit_with(options: Options, function: Callable[..., Any], *static: int, **more: Any) -> Any:
    """`jax.jit` with these static arguments. Call it on use, since it starts the backend."""
    return jax.jit(function, static_argnums=static, compiler_options=supported(options), **more)


@cache
def supported(options: Options) -> dict[str, Any]:
    """Those of the options that this backend and this version of XLA know."""
    if jax.default_backend() != "cpu":
        return {}
    if _compiles(dict(options)):
        return dict(options)
    return {name: value for name, value in options if _compiles({name: value})}


def _compiles(options: dict[str, Any]) -> bool:
    try:
        jax.jit(jax.lax.neg).lower(1.0).compile(options)
    except Exception:  # The type of the refusal differs between versions.
        return False
    return True


@cache
def multiplies_bfloat16() -> bool:
    """Whether the device has instructions for it. XLA's stand-in is far slower than float32."""
    if jax.default_backend() != "cpu":
        return True
    from llvmlite.binding import get_host_cpu_features

    try:
        features = get_host_cpu_features()
    except RuntimeError:  # LLVM cannot ask every system.
        return False
    return any(present and name.endswith("bf16") for name, present in features.items())


def keep_compilations(cache: Path) -> dict[str, Any]:
    """Turns on JAX's persistent compilation cache, unless the user has set it up.

    It holds for the whole process, so this is for the commands. Returns the settings it replaced.
    """
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return {}
    folder = cache / "compiled"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return {}  # Compiling again is only slower.
    remove_damaged(folder)
    settings: dict[str, Any] = {"jax_persistent_cache_min_compile_time_secs": 0.1}
    if not str(folder).isprintable():
        # XLA's own caches take their path as UTF-8, and any other would fail every compilation.
        settings["jax_persistent_cache_enable_xla_caches"] = "none"
    return _configure(settings | {"jax_compilation_cache_dir": str(folder)})


@contextmanager
def keeping_compilations(cache: Path) -> Iterator[None]:
    """The same until the block ends, when JAX is as it was before."""
    with _CONFIGURING:
        replaced = keep_compilations(cache)
    try:
        yield
    finally:
        if replaced:
            with _CONFIGURING:
                _configure(replaced)
                reset_cache()  # JAX holds on to the folder, whatever its config says.


def _configure(settings: dict[str, Any]) -> dict[str, Any]:
    replaced = {name: jax.config.values[name] for name in settings}
    for name, value in settings.items():
        jax.config.update(name, value)
    return replaced


def remove_damaged(folder: Path) -> None:
    """JAX writes in place, and never rewrites an entry that a kill or a full disk cut short.

    Only entries written since the last check are read, which leaves the others' time of last use.
    """
    stamp = folder / ".jcseg-checked"
    with suppress(OSError, ImportError):
        # Private, but only JAX knows which of three compressors it uses.
        from jax._src.compilation_cache import decompress_executable

        checked = stamp.stat().st_mtime_ns if stamp.exists() else 0
        entries = folder.glob(f"*-{'[0-9a-f]' * 64}-cache")
        new = {path: time for path in entries if (time := path.stat().st_mtime_ns) > checked}
        for path in new:
            with suppress(Exception):  # Each compressor has its own error.
                if decompress_executable(path.read_bytes()):
                    continue
            path.unlink()
        if new:
            stamp.touch()
            os.utime(stamp, ns=(max(new.values()),) * 2)
