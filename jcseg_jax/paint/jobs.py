"""Saving the model, training the full one, applying it and measuring run one at a time.

As a program, this is a job's process. It reads its task from a line of JSON, and answers in such.
"""

import json
import logging
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from subprocess import PIPE
from typing import Any, Literal

from jcseg_jax.config.files import load_config
from jcseg_jax.errors import InputError
from jcseg_jax.paint.messages import explained
from jcseg_jax.runtime import progress
from jcseg_jax.runtime.allocator import reuse_large_buffers

Kind = Literal["save", "train", "apply", "measure"]
_LOG = "job.log"
_HALF_DONE = "Cancelled. The images that were not reached have no new results yet."
_SECONDS_BETWEEN_REPORTS, _NICENESS = 0.2, 10


class Cancelled(BaseException):
    """Ends a job's thread, whatever errors its work would catch."""


def holds_accelerator() -> bool:
    import jax  # Slow to import.

    return jax.default_backend() != "cpu"


class Job:
    def __init__(
        self, kind: Kind | Literal["sample"], number: int, work: Callable[["Job"], str], root: Path
    ) -> None:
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
        if not holds_accelerator():
            return self._in_process(task)
        self.report("starting")
        return _perform_reporting(task, self.report)

    def _in_process(self, task: dict[str, Any]) -> dict[str, Any]:
        """One of its own, which can be stopped at once and gives its memory back."""
        command = [sys.executable, "-P", "-m", "jcseg_jax.paint.jobs"]
        variables = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        with self._lock, (self._root / _LOG).open("wb") as log:
            self.report("starting")
            streams: dict[str, Any] = {"stdin": PIPE, "stdout": PIPE, "stderr": log}
            worker = self._worker = subprocess.Popen(command, **streams, env=variables, text=True)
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
            outcome, is_partial = "cancelled", self.status["kind"] in ("apply", "measure")
            message = _HALF_DONE if is_partial else "Cancelled. The models are as they were."
        except Exception as error:
            outcome, message = "failed", explained(error).message
        self.status = self.status | {"outcome": outcome, "message": message}


def _perform_reporting(task: dict[str, Any], report: Callable[..., None]) -> dict[str, Any]:
    def follow(event: progress.Event) -> None:
        if not event.metrics:
            report(event.stage, event.step, event.total)

    with progress.listening(follow):
        return perform(task)


def perform(task: dict[str, Any]) -> dict[str, Any]:
    return _train(task) if "train" in task else _apply(task)


def _train(task: dict[str, Any]) -> dict[str, Any]:
    from jcseg_jax.training.pipeline import train_model

    values = load_config(task["train"]).model_dump(exclude_unset=True)
    train_model(values | {"data": values["data"] | task["data"]})
    return {}


def _apply(task: dict[str, Any]) -> dict[str, Any]:
    from jcseg_jax.export.legend import Legend
    from jcseg_jax.export.predictions import write_predictions
    from jcseg_jax.runtime.compiler import keeping_compilations

    with keeping_compilations(Path(task["cache"])):
        outcome = write_predictions(
            Path(task["apply"]),
            [Path(name) for name in task["images"]],
            Path(task["out"]),
            legend=Legend(**task["legend"]),
            corrections={Path(image): Path(mask) for image, mask in task["corrections"].items()},
            drawn={Path(image): Path(numbers) for image, numbers in task["drawn"].items()},
            top=task["top"] and Path(task["top"]),
            only=True,
            advice="Move them away, and try again.",
            **task["options"],
        )
    return {"count": outcome.written + outcome.unchanged, "failures": outcome.failures}


def main() -> None:
    answers, writing = os.fdopen(os.dup(1), "w", buffering=1), threading.Lock()
    os.dup2(2, 1)  # Whatever a library prints goes to the log.
    task, last = json.loads(sys.stdin.readline()), 0.0

    def say(line: str) -> None:
        with writing:
            answers.write(line + "\n")

    threading.Thread(target=_end_with_the_painter, args=(say,), daemon=True).start()
    if hasattr(os, "nice"):
        os.nice(_NICENESS)  # Strokes are answered first.

    def report(stage: str, done: int, total: int | None) -> None:
        nonlocal last
        if not done or done == total or time.monotonic() - last > _SECONDS_BETWEEN_REPORTS:
            last = time.monotonic()
            say(json.dumps({"stage": stage, "done": done, "total": total}))

    progress.log.addHandler(logging.StreamHandler())
    progress.log.setLevel(logging.INFO)
    progress.log.propagate = False
    reuse_large_buffers()
    try:
        result = _perform_reporting(task, report)
    except Exception as error:
        result = {"error": explained(error).message}
    say(json.dumps(result))


def _end_with_the_painter(say: Callable[[str], None]) -> None:
    """It writes empty lines, as on Windows a thread that waits to read hangs SciPy's import."""
    with suppress(OSError):
        while True:
            say("")
            time.sleep(1)
    os._exit(1)


if __name__ == "__main__":
    main()
