"""Loops that Numba compiles, and keeps on disk where it can.

Numba takes over half a second to start, so it is imported when a loop is first called.
"""

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial, update_wrapper
from typing import Any

_MAKING = threading.RLock()


def njit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit` without the GIL."""
    return partial(_Kernel, options=options)


class _Kernel:
    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._function, self._options, self._made = function, options, None
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        return self._dispatcher()(*arguments)

    def __getattr__(self, name: str) -> Any:
        """Through this, Numba takes one kernel that another calls for its own."""
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self._dispatcher(), name)

    def _dispatcher(self) -> Any:
        with _MAKING:
            if self._made is None:
                import numba

                from jcseg_jax.runtime.kernel_cache import OptionalCache

                made: Any = numba.njit(nogil=True, **self._options)(self._function)
                with suppress(RuntimeError, OSError):  # There is no folder that it may write to.
                    # What `cache=True` does, which takes no other class.
                    made._cache = OptionalCache(self._function)
                self._made = made
        return self._made
