"""`jcseg init`."""

import argparse
import shlex
import sys
from pathlib import Path

from jcseg_jax.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="images and their labels")


def run(options: argparse.Namespace) -> None:
    """Recognise a folder of labelled images, and write its config."""
    from jcseg_jax.data.discovery.config_text import printable
    from jcseg_jax.data.discovery.starter import draft_config

    path = options.folder / "jcseg.yaml"
    if path.exists():
        raise InputError(f"{path}: already exists, and is left as it is. Edit it, or remove it.")
    draft = draft_config(options.folder)
    with path.open("x", encoding="utf-8") as file:
        file.write(draft.text)
    for line in (draft.summary, *(f"guess: {guess}" for guess in draft.guesses)):
        print(printable(line))
    for note in draft.notes:
        print(f"note: {printable(note)}", file=sys.stderr)
    print(f"Wrote {path}. Next:\n  jcseg train --config {shlex.quote(str(path))}")
