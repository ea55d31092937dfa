"""Loops that Numba compiles, and keeps on disk where it can.

Numba takes over half a second to start, so it is imported when a loop is first called. It takes
seconds to compile a line that assigns or combines whole arrays, so those are left to NumPy.
"""

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial, update_wrapper
from typing import Any, cast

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
                self._made = _cached(self._function, self._options)
        return self._made


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """As with `cache=True`, under which a damaged index or a read-only install would stop us."""
    import numba
    from numba.core.caching import FunctionCache

    def optional(method: Callable[..., Any]) -> Callable[..., Any]:
        def attempt(*arguments: Any) -> Any:
            with suppress(Exception):  # Damage shows as any of a dozen errors.
                return method(*arguments)
            with suppress(OSError):
                cache.flush()

        return attempt

    dispatcher: Any = numba.njit(nogil=True, **options)(function)
    with suppress(RuntimeError, OSError):  # There is no folder that it may write to.
        dispatcher._cache = cache = cast(Any, FunctionCache(function))
        cache.load_overload = optional(cache.load_overload)
        cache.save_overload = optional(cache.save_overload)
    return dispatcher
