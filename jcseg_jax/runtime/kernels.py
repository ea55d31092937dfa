"""Loops that Numba compiles, and keeps on disk where it can."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache


def njit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit` without the GIL, and with a cache whose failure only costs a compilation."""

    def decorate(function: Callable[..., Any]) -> Any:
        kernel: Any = numba.njit(nogil=True, **options)(function)
        with suppress(RuntimeError, OSError):  # There is no folder that it may write to.
            # What `cache=True` does, which takes no other class.
            kernel._cache = _OptionalCache(function)
        return kernel

    return decorate


class _OptionalCache(FunctionCache):
    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with self._emptied_on_failure():
            return super().load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        with self._emptied_on_failure():
            super().save_overload(sig, data)

    @contextmanager
    def _emptied_on_failure(self) -> Iterator[None]:
        """The index may be damaged, or name code that an older version left."""
        try:
            yield
        except Exception:  # Damage shows as any of a dozen errors.
            with suppress(OSError):
                self.flush()
