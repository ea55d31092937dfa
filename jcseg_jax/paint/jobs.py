"""The ways out, one at a time: saving the model, training the full one, applying it, measuring."""

import json
import os
import shutil
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from jcseg_jax.errors import InputError
from jcseg_jax.paint.faults import explained
from jcseg_jax.paint.project import CLASSES, CONFIG, MASKS, Project
from jcseg_jax.store.atomic import write_bytes

Kind = Literal["save", "train", "apply", "measure"]
SAVED, PREDICTIONS, _LOG, _SNAPSHOT = "saved", "predictions", "job.log", ".training"


class Cancelled(Exception):
    """Ends a job's thread."""


class Job:
    def __init__(self, kind: Kind, number: int, work: Callable[["Job"], str], root: Path) -> None:
        self.status: dict[str, Any] = {"kind": kind, "number": number, "stage": "starting"}
        self._root, self._lock = root, threading.Lock()
        self._worker: subprocess.Popen[str] | None = None
        self._is_cancelled = False
        self.thread = threading.Thread(target=self._run, args=(work,), daemon=True)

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

    def in_worker(self, task: dict[str, Any]) -> dict[str, Any]:
        """In a process of its own, which can be stopped at once and gives its memory back."""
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
            for message in map(json.loads, worker.stdout):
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
            outcome, message = "cancelled", "Cancelled. Your strokes are as they were."
        except Exception as error:
            outcome, message = "failed", explained(error).message
        self.status = self.status | {"outcome": outcome, "message": message}


def training_task(project: Project) -> dict[str, Any]:
    """On a snapshot of the labels, so that painting can go on."""
    state, snapshot = project.state, project.root / _SNAPSHOT
    records = project.labelled(state).values()
    if all(one.test for one in records):
        raise InputError("Paint at least two classes first.")
    remove_snapshot(project.root)
    for record in records:
        source, target = (top / MASKS / record.mask for top in (project.root, snapshot))
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            os.link(source, target)  # A mask's file is replaced, and never changed in place.
        except OSError:
            shutil.copyfile(source, target)
    for name, content in project.listings(state).items():
        write_bytes(snapshot / name, content)
    data = {"classes": f"{_SNAPSHOT}/{CLASSES}", "test": None} | project.splits(
        state, Path(_SNAPSHOT)
    )
    return {"train": str(project.root / CONFIG), "data": data}


def remove_snapshot(root: Path) -> None:
    shutil.rmtree(root / _SNAPSHOT, ignore_errors=True)
