"""The commands that lead from labelled images to a model and its figures."""

import json
import shlex
import sys
from pathlib import Path

from jcseg_jax.cli.arguments import CONFIG, OVERWRITE, RUN, SET, argument, command, flag
from jcseg_jax.errors import InputError


@command(argument("folder", "FOLDER", "images and their labels"))
def init(folder: Path) -> None:
    """Recognise a folder of labelled images, and write its config."""
    from jcseg_jax.data.discovery.proposal import printable
    from jcseg_jax.data.discovery.starter import draft_config

    if (path := folder / "jcseg.yaml").exists():
        raise InputError(f"{path}: already exists, and is left as it is. Edit it, or remove it.")
    draft = draft_config(folder)
    with path.open("x", encoding="utf-8") as file:
        file.write(draft.text)
    for line in (draft.summary, *(f"guess: {guess}" for guess in draft.guesses)):
        print(printable(line))
    for note in (note for note in draft.notes if note not in draft.guesses):
        print(f"note: {printable(note)}", file=sys.stderr)
    print(f"Wrote {path}. Next:\n  jcseg train --config {shlex.quote(str(path))}")


@command(CONFIG, SET, flag("--json", "print JSON", dest="as_json"))
def check(config: Path, overrides: list[str], as_json: bool) -> None:
    """Report every problem in the data, and the class frequencies."""
    from jcseg_jax.config.files import load_config
    from jcseg_jax.data import survey
    from jcseg_jax.data.loading import load_dataset
    from jcseg_jax.data.repeats import fingerprints_of, unseen
    from jcseg_jax.data.splitting import read_record
    from jcseg_jax.store.eviction import running_job

    settings = load_config(config, overrides)
    cache, weak = settings.cache_root, settings.supervision == "weak"
    with running_job(cache):  # The data may be an archive that is unpacked there.
        dataset = load_dataset(settings.data, cache, settings.seed, read_record(settings.output))
        splits = survey.survey(dataset)
        if "test" in splits:  # For its notes and problems. The counts are of the files.
            unseen(dataset, splits["test"], fingerprints_of(splits["train"]))
    masked = any(example.read_labels for example in dataset.splits["train"])
    survey.review_training(dataset, survey.presence(dataset, splits["train"], weak), weak, masked)
    counts = {name: survey.frequencies(dataset.classes, splits[name]) for name in splits}
    print(json.dumps(counts, indent=2) if as_json else survey.format_frequencies(counts))
    for note in dataset.notes:
        print(f"note: {note}", file=sys.stderr)
    survey.refuse_problems(dataset, most=None)


@command(CONFIG, SET)
def train(config: Path, overrides: list[str]) -> None:
    """Train, calibrate and evaluate a model."""
    from jcseg_jax.config.files import load_config

    settings = load_config(config, overrides)  # A mistake in it is told before JAX loads.
    from jcseg_jax.training.pipeline import train_model

    train_model(settings)


@command(CONFIG, SET)
def cross_validate(config: Path, overrides: list[str]) -> None:
    """Train and test on each validation fold, and print one table."""
    from jcseg_jax.config.files import load_config

    settings = load_config(config, overrides)
    from jcseg_jax.training import folds

    folds.cross_validate(settings)


@command(RUN, CONFIG, SET, OVERWRITE, argument("--out", "DIR", "default: RUN/evaluations/CONFIG"))
def evaluate(
    model: Path, config: Path, overrides: list[str], overwrite: bool, out: Path | None
) -> None:
    """Measure a trained model on a config's test split, and write a report."""
    from jcseg_jax.config.files import load_config
    from jcseg_jax.training.pipeline import evaluate_model

    folder = out or model / "evaluations" / config.stem
    # The config's `overwrite` speaks of another folder.
    overrides = [f"overwrite={overwrite}", *overrides, f"output={folder}"]
    evaluate_model(model, load_config(config, overrides))


@command(
    argument("name", "NAME", "siftflow", str, choices=["siftflow"]),
    argument("folder", "DIR", "where to put it"),
)
def download(name: str, folder: Path) -> None:
    """Download a data set."""
    from jcseg_jax.data.formats.siftflow import download_siftflow

    download_siftflow(folder)
    print(f"SIFT Flow is in {folder}")
