"""The `jcseg` command. Each subcommand imports what it needs, so `--help` is instant."""

import argparse
import io
import json
import logging
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from jcseg_jax.errors import InputError

_BAD_INPUT = 2


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    _show_log()
    try:
        options.run(options)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return _BAD_INPUT
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        fix = "Check the path, its permissions and the free space, then run the command again."
        print(f"error: {place}{error.strerror or error}. {fix}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        print("Interrupted. Finished work is cached: run the command again.", file=sys.stderr)
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jcseg", description="Region-based semantic segmentation with joint calibration."
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(run: Callable[[argparse.Namespace], None], *shared: str) -> argparse.ArgumentParser:
        name = run.__name__.lstrip("_")
        command = commands.add_parser(name, help=run.__doc__, description=run.__doc__)
        command.set_defaults(run=run)
        if "run" in shared:
            command.add_argument("model", type=Path, metavar="RUN", help="a run's output folder")
        if "config" in shared:
            command.add_argument("--config", type=Path, required=True, metavar="FILE", help="YAML")
        if "out" in shared:
            command.add_argument(
                "--out", type=Path, required=True, metavar="DIR", help="for results"
            )
        if "set" in shared:
            command.add_argument(
                "--set",
                nargs="+",
                action="extend",
                default=[],
                metavar="KEY=VALUE",
                help="change a setting, as in calibration.objective=mean_iou",
            )
        return command

    add(_train, "config", "set")
    add(_check, "config", "set").add_argument("--json", action="store_true", help="print JSON")
    add(_predict, "run", "out").add_argument(
        "images", type=Path, nargs="+", metavar="IMAGE_OR_FOLDER"
    )
    add(_evaluate, "run", "config", "set").add_argument(
        "--out", type=Path, metavar="DIR", help="default: RUN/evaluations/<the config's name>"
    )
    add(_calibrate, "out", "set").add_argument(
        "scores", type=Path, metavar="SCORES", help="a folder with one .npz file for each image"
    )
    add(_sweep, "config", "set")
    download = add(_download)
    download.add_argument("name", choices=["siftflow"])
    download.add_argument("folder", type=Path, metavar="DIR")
    return parser


def _show_log() -> None:
    """Results go to standard output, and warnings to standard error."""
    results, warnings = logging.StreamHandler(sys.stdout), logging.StreamHandler(sys.stderr)
    results.addFilter(lambda record: record.levelno < logging.WARNING)
    warnings.setLevel(logging.WARNING)
    warnings.setFormatter(logging.Formatter("note: %(message)s"))
    log = logging.getLogger("jcseg")
    log.handlers, log.propagate = [results, warnings], False
    log.setLevel(logging.INFO)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A class or file name must not stop a run on a console that cannot show it.
        sys.stdout.reconfigure(errors="backslashreplace")


def _train(options: argparse.Namespace) -> None:
    """Train, calibrate and evaluate a model."""
    from jcseg_jax.config_files import load_config

    config = load_config(options.config, options.set)
    from jcseg_jax.pipeline import train_model

    train_model(config)


def _check(options: argparse.Namespace) -> None:
    """Report every problem in the data, and the class frequencies."""
    from jcseg_jax.config_files import load_config
    from jcseg_jax.data import survey
    from jcseg_jax.data.loading import load_dataset
    from jcseg_jax.store.cache import default_directory

    config = load_config(options.config, options.set)
    dataset = load_dataset(config.data, config.cache or default_directory(), config.seed)
    splits, weak = survey.survey(dataset), config.supervision == "weak"
    survey.review_training(dataset, survey.presence(dataset, splits["train"], weak), weak)
    counts = {name: survey.frequencies(dataset.classes, facts) for name, facts in splits.items()}
    print(json.dumps(counts, indent=2) if options.json else survey.format_frequencies(counts))
    for note in dataset.notes:
        print(f"note: {note}", file=sys.stderr)
    survey.refuse_problems(dataset, most=None)


def _predict(options: argparse.Namespace) -> None:
    """Label images with a trained model."""
    from jcseg_jax.model import Segmenter
    from jcseg_jax.prediction import predict_files

    done, failures = predict_files(Segmenter.load(options.model), options.images, options.out)
    print(f"Wrote {done} mask{'s' * (done != 1)} to {options.out}")
    if failures:
        raise InputError("These inputs were skipped:\n  " + "\n  ".join(failures))


def _evaluate(options: argparse.Namespace) -> None:
    """Measure a trained model on a config's test split, and write a report."""
    from jcseg_jax.config_files import load_config
    from jcseg_jax.model import Segmenter
    from jcseg_jax.pipeline import evaluate_model

    folder = options.out or options.model / "evaluations" / options.config.stem
    config = load_config(options.config, [*options.set, f"output={folder}"])
    evaluate_model(Segmenter.load(options.model), config, folder)


def _calibrate(options: argparse.Namespace) -> None:
    """Calibrate any model's saved scores."""
    from jcseg_jax.calibrator import FILE_NAME, calibrate
    from jcseg_jax.config import CalibrateConfig
    from jcseg_jax.config_files import load_settings

    config, target = load_settings(CalibrateConfig, {}, options.set), options.out / FILE_NAME
    if target.exists() and not config.overwrite:
        raise InputError(
            f"{target}: already exists. Choose another --out, or --set overwrite=true."
        )
    options.out.mkdir(parents=True, exist_ok=True)
    _keep_compilations()
    result = calibrate(options.scores, **config.calibration.model_dump(exclude_unset=True))
    result.save(target)
    print(
        f"Loss {result.initial_loss:.4f} -> {result.loss:.4f} in {result.sweeps} sweeps: {target}"
    )


def _sweep(options: argparse.Namespace) -> None:
    """Run many calibration experiments on saved scores, and write a CSV."""
    from jcseg_jax.config import SweepConfig
    from jcseg_jax.config_files import load_settings
    from jcseg_jax.experiments import run_sweep

    config = load_settings(SweepConfig, options.config, options.set)
    _keep_compilations()
    print(f"{len(run_sweep(config).rows)} experiments: {config.output / 'sweep.csv'}")


def _download(options: argparse.Namespace) -> None:
    """Download a data set."""
    from jcseg_jax.data.siftflow import download_siftflow

    download_siftflow(options.folder)
    print(f"SIFT Flow is in {options.folder}")


def _keep_compilations() -> None:
    from jcseg_jax.compiler import keep_compilations
    from jcseg_jax.store.cache import default_directory

    keep_compilations(default_directory())
