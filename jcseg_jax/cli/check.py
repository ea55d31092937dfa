"""`jcseg check`."""

import argparse
import json
import sys

from jcseg_jax.cli.shared import add_config, add_set


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    add_set(parser)
    parser.add_argument("--json", action="store_true", help="print JSON")


def run(options: argparse.Namespace) -> None:
    """Report every problem in the data, and the class frequencies."""
    from jcseg_jax.config.files import load_config
    from jcseg_jax.data import survey
    from jcseg_jax.data.loading import load_dataset
    from jcseg_jax.data.repeats import fingerprints_of, unseen
    from jcseg_jax.data.splitting import read_record
    from jcseg_jax.store.cache import default_directory
    from jcseg_jax.store.eviction import running_job

    config = load_config(options.config, options.set)
    cache = config.cache or default_directory()
    with running_job(cache):  # The data may be an archive that is unpacked there.
        dataset = load_dataset(config.data, cache, config.seed, read_record(config.output))
        splits, weak = survey.survey(dataset), config.supervision == "weak"
        if "test" in splits:  # For its notes and problems. The counts are of the files.
            unseen(dataset, splits["test"], fingerprints_of(splits["train"]))
    masked = any(example.read_labels for example in dataset.splits["train"])
    survey.review_training(dataset, survey.presence(dataset, splits["train"], weak), weak, masked)
    counts = {
        name: survey.frequencies(dataset.classes, checked) for name, checked in splits.items()
    }
    print(json.dumps(counts, indent=2) if options.json else survey.format_frequencies(counts))
    for note in dataset.notes:
        print(f"note: {note}", file=sys.stderr)
    survey.refuse_problems(dataset, most=None)
