"""`jcseg init`."""

import argparse
import shlex
import sys
from pathlib import Path

from jcseg_jax.errors import InputError

_SHOWN_PROBLEMS = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="images and their labels")


def run(options: argparse.Namespace) -> None:
    """Recognise a folder of labelled images, and write its config."""
    from jcseg_jax.data.discovery.starter import draft_config
    from jcseg_jax.store.cache import default_directory

    path = options.folder / "jcseg.yaml"
    if path.exists():
        raise InputError(f"{path}: already exists, and is left as it is. Edit it, or remove it.")
    draft = draft_config(options.folder, default_directory())
    with path.open("x", encoding="utf-8", errors="backslashreplace") as file:
        file.write(draft.text)
    print(draft.summary, *(f"guess: {guess}" for guess in draft.guesses), sep="\n")
    for note in draft.notes:
        print(f"note: {note}", file=sys.stderr)
    for problem in draft.problems[:_SHOWN_PROBLEMS]:
        print(f"problem: {problem}", file=sys.stderr)
    step = "List all problems with" if draft.problems else "Next"
    command = "check" if draft.problems else "train"
    print(f"Wrote {path}. {step}:\n  jcseg {command} --config {shlex.quote(str(path))}")
