"""Runs the page's requests. Each kind of work has a thread, so that none waits for another."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

from pydantic import validate_call

from jcseg_jax.errors import InputError, suggestion
from jcseg_jax.paint.messages import Fault, explained

_METHODS: dict[str, tuple[str, Callable[..., "Reply"]]] = {}
# These wait for the model's start, as two threads must not import the same packages at once.
_IMPORTING_LANES = {"regions", "encoder", "outlines", "questions"}


class Reply(NamedTuple):
    values: dict[str, Any]
    buffers: tuple[bytes, ...] = ()


def method(lane: str) -> Callable[[Callable[..., Reply]], Callable[..., Reply]]:
    """Lets the page call it in that lane's thread, with arguments that fit their annotations."""

    def register(function: Callable[..., Reply]) -> Callable[..., Reply]:
        _METHODS[function.__name__] = lane, validate_call(config={"allow_inf_nan": False})(function)
        return function

    return register


class Dispatcher:
    def __init__(self, workspace_thread: ThreadPoolExecutor, start: Callable[[], Any]) -> None:
        lanes = {lane: ThreadPoolExecutor(1, f"jcseg-{lane}") for lane, _ in _METHODS.values()}
        self._lanes, self._is_closed = lanes | {"workspace": workspace_thread}, False
        self.started = self._lanes["model"].submit(start)

    def call(self, method: Any, arguments: Any) -> Future[Reply]:
        """Gives `result` or `error`, and any buffers."""
        lane, function = _METHODS.get(str(method), ("photos", None))

        def answer() -> Reply:
            try:
                if not function:
                    advice = suggestion(str(method)[:40], _METHODS)
                    raise InputError(f"There is no method {method!r:.40}. {advice}")
                if not isinstance(arguments, dict):
                    raise InputError("The request is malformed. Its `arguments` are no object.")
                if lane in _IMPORTING_LANES:
                    self.started.exception()
                values, buffers = function(self, **arguments)
                return Reply({"result": values}, buffers)
            except Exception as error:
                # Closing waits for edits alone. Other work loses its threads, which is no fault.
                is_cut_off = self._is_closed and lane != "workspace"
                fault = Fault("internal", "The painter has stopped.") if is_cut_off else None
                return Reply({"error": (fault or explained(error))._asdict()})

        return self._lanes[lane].submit(answer)

    def close(self) -> None:
        """Edits that have arrived are saved first."""
        self._is_closed = True
        for name, lane in self._lanes.items():
            lane.shutdown(wait=name == "workspace", cancel_futures=name != "workspace")
