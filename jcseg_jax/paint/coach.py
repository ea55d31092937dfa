"""Work that waits until the pen rests: recalling saved labels, and suggesting."""

import atexit
import threading
import time
from collections.abc import Iterator
from concurrent.futures import wait
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from jcseg_jax.errors import InputError
from jcseg_jax.paint.workspace import Snapshot, Workspace
from jcseg_jax.runtime.progress import log

if TYPE_CHECKING:  # They start JAX.
    from jcseg_jax.interactive.learner import Suggestion
    from jcseg_jax.paint.predictor import Predictor

_REST_SECONDS, _LAST_SECONDS, _CANDIDATES, _SUGGESTED = 1.0, 10, 12, 3
_MOST_TRIED = 100  # Many of a map's windows may have no data.


class Coach:
    """Its attributes are for the page. Any change to the masks starts its work anew."""

    def __init__(self, workspace: Workspace) -> None:
        self.suggestions: list[Suggestion] = []
        self.is_busy = True
        self._workspace = workspace
        self._order = np.random.default_rng(0).permutation(len(workspace.gallery.images)).tolist()
        self._woken, self._closed = threading.Event(), False
        self._thread: threading.Thread | None = None
        self._shown, self._touched = 0, 0.0

    def wake(self, shown: int | None = None, by_user: bool = True) -> None:
        self._shown = self._shown if shown is None else shown
        self._touched = time.monotonic() if by_user else self._touched
        self.is_busy = True
        self._woken.set()

    def close(self) -> None:
        self._closed = True
        self._woken.set()
        if self._thread:  # Python aborts if it ends while a thread is inside XLA.
            atexit.register(self._thread.join, _LAST_SECONDS)

    def start(self, predictor: "Predictor") -> None:
        self._thread = threading.Thread(target=self._run, args=(predictor,), daemon=True)
        self._thread.start()

    def _run(self, predictor: "Predictor") -> None:
        self._woken.set()
        while self._woken.wait() and not self._closed:
            self._woken.clear()
            try:
                for _ in self._chores(predictor, self._workspace.in_turn(self._workspace.snapshot)):
                    if self._woken.wait(max(0, self._touched + _REST_SECONDS - time.monotonic())):
                        break
            except (InputError, OSError):
                pass  # The page is told when it asks for the same.
            except Exception:
                if not self._closed:
                    log.exception("The suggestions are not up to date.")
            self.is_busy = self._woken.is_set()

    def _chores(self, predictor: "Predictor", now: Snapshot) -> Iterator[None]:
        """It pauses wherever a stroke may interrupt it."""
        from jcseg_jax.interactive.learner import best_places

        if not now.run:
            # By waiting, it encodes none of the images that the user passes meanwhile.
            wait(predictor.learner.prepare(self._shown))
            yield
            if now.to_recall:
                predictor.recall(now.to_recall[0])
                self._woken.set()
        yield
        seen: dict[int, Any] = {}
        for index in [image for image in self._order if image not in now.labelled][:_MOST_TRIED]:
            if len(seen) == _CANDIDATES or not (now.run or now.can_fit):
                break
            with suppress(InputError):
                if doubt := predictor.uncertainty(now, index):
                    seen[index] = doubt
            # Encoding them all takes a while, so the first to be seen will do until then.
            if all(place.image in now.labelled for place in self.suggestions):
                self.suggestions = best_places(seen, _SUGGESTED)
            yield
        self.suggestions = best_places(seen, _SUGGESTED)
