"""Saving the model, training the full one, applying it and measuring run one at a time."""

import json
import os
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from jcseg_jax.errors import InputError
from jcseg_jax.paint.messages import explained
from jcseg_jax.runtime import progress

Kind = Literal["save", "train", "apply", "measure"]
_LOG = "job.log"
_HALF_DONE = "Cancelled. The images that were not reached have no new results yet."
_CANCELLED = {"apply": _HALF_DONE, "measure": _HALF_DONE}


class Cancelled(BaseException):
    """Ends a job's thread, whatever errors its work would catch."""


def holds_accelerator() -> bool:
    import jax  # Slow to import.

    return jax.default_backend() != "cpu"


class Job:
    def __init__(self, kind: Kind, number: int, work: Callable[["Job"], str], root: Path) -> None:
        self.status: dict[str, Any] = {"kind": kind, "number": number, "stage": "starting"}
        self._root, self._lock = root, threading.Lock()
        self._worker: subprocess.Popen[str] | None = None
        self._is_cancelled = False
        self.thread = threading.Thread(target=self._run, args=(work,), daemon=True)
        self.thread.start()

    def report(self, stage: str, done: int = 0, total: int | None = None) -> None:
        """This is also where a job that was cancelled stops."""
        if self._is_cancelled:
            raise Cancelled
        self.status = self.status | {"stage": stage, "done": done, "total": total}

    def cancel(self) -> None:
        with self._lock:
            self._is_cancelled = True
            if self._worker:
                self._worker.kill()  # All that it writes is replaced atomically.

    def perform(self, task: dict[str, Any]) -> dict[str, Any]:
        """A GPU or TPU that this process holds would be denied to another."""
        return self._in_thread(task) if holds_accelerator() else self._in_process(task)

    def _in_thread(self, task: dict[str, Any]) -> dict[str, Any]:
        from jcseg_jax.paint.worker import perform

        def watch(stage: str, done: int, total: int | None) -> None:
            if threading.current_thread() is self.thread:
                self.report(stage, done, total)

        self.report("starting")
        progress.watchers.append(watch)
        try:
            return perform(task)
        finally:
            progress.watchers.remove(watch)

    def _in_process(self, task: dict[str, Any]) -> dict[str, Any]:
        """One of its own, which can be stopped at once and gives its memory back."""
        command = [sys.executable, "-P", "-m", "jcseg_jax.paint.worker"]
        home = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        with self._lock, (self._root / _LOG).open("wb") as log:
            self.report("starting")
            pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            worker = subprocess.Popen(
                command, **pipes, stderr=log, env=os.environ | home, text=True
            )
            self._worker = worker
        with suppress(BrokenPipeError), worker:
            assert worker.stdin and worker.stdout
            print(json.dumps(task), file=worker.stdin, flush=True)
            for message in map(json.loads, filter(str.strip, worker.stdout)):
                if "error" in message:
                    raise InputError(message["error"])
                if "stage" not in message:
                    return message
                self.report(**message)
        self.report("ending")
        raise InputError(
            f"The job's process ended with status {worker.returncode}, perhaps for lack of "
            f"memory. See {self._root / _LOG}."
        )

    def _run(self, work: Callable[["Job"], str]) -> None:
        try:
            outcome, message = "done", work(self)
        except Cancelled:
            outcome = "cancelled"
            message = _CANCELLED.get(self.status["kind"], "Cancelled. The models are as they were.")
        except Exception as error:
            outcome, message = "failed", explained(error).message
        self.status = self.status | {"outcome": outcome, "message": message}
