"""A job's process. It reads its task from a line of JSON, and answers in such lines."""

import json
import logging
import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from jcseg_jax.config.files import load_config
from jcseg_jax.paint.messages import explained
from jcseg_jax.runtime import progress
from jcseg_jax.runtime.allocator import reuse_large_buffers

_SECONDS_BETWEEN_REPORTS, _NICENESS = 0.2, 10


def perform(task: dict[str, Any]) -> dict[str, Any]:
    return _train(task) if "train" in task else _apply(task)


def _train(task: dict[str, Any]) -> dict[str, Any]:
    from jcseg_jax.training.pipeline import train_and_report

    values = load_config(task["train"]).model_dump(exclude_unset=True)
    config = load_config(values | {"data": values["data"] | task["data"]})
    train_and_report(config, task["estimate"])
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

    progress.watchers.append(report)
    progress.log.addHandler(logging.StreamHandler())
    progress.log.setLevel(logging.INFO)
    progress.log.propagate = False
    reuse_large_buffers()
    try:
        result = perform(task)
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
