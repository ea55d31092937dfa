"""Fast paths for XLA, each beside the plain form that it must equal.

An export traces the plain forms, which other runtimes know how to make fast.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_PLAINLY = ContextVar("plainly", default=False)


def fast_path_of(
    plain: Callable[..., object],
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    def decorate(fast: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @wraps(fast)
        def either(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
            return (plain if _PLAINLY.get() else fast)(*arguments, **named)  # type: ignore[return-value]

        return either

    return decorate


@contextmanager
def plainly() -> Iterator[None]:
    """JAX keeps a jitted function's trace, so none that has a fast path may be called in here."""
    token = _PLAINLY.set(True)
    try:
        yield
    finally:
        _PLAINLY.reset(token)
