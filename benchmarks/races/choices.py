"""Trains one data set with and without each automatic choice, and writes what they gave.

python benchmarks/races/choices.py CONFIG THINNING OUTPUT.json [KEY=VALUE ...]

`benchmarks.pages.ablation` runs this on the last commit that had all the choices, so it names
modules of that commit. Every THINNING-th image is used. With 0, all are, but nothing is trained
unless a probe departs from the plain rule. All times are CPU seconds.
"""

import json
import shutil
import sys
import time
from contextlib import ExitStack, suppress
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import numpy as np

import jcseg_jax

METRICS = ("class_accuracy", "pixel_accuracy", "mean_iou")


class Chosen(Exception):
    """Ends a run once its probes have chosen."""


def module(name: str) -> Any:
    return import_module(f"jcseg_jax.{name}")


def replaced(name: str, value: object) -> Any:
    return patch(f"jcseg_jax.{name}", value)


def by_rule() -> list[Any]:
    """A probe that cannot tell leaves the scale at its start, and the transformer in."""
    probe = "training.pixels.probing.Probe"
    return [replaced(f"{probe}.can_tell", False), replaced(f"{probe}.key", "rule")]


def thinned(step: int) -> Any:
    check_data = module("training.checking").check_data

    def check_some(run: Any, dataset: Any) -> Any:
        dataset.splits = {name: examples[::step] for name, examples in dataset.splits.items()}
        return check_data(run, dataset)

    return replaced("training.pipeline.check_data", check_some)


def probing(found: dict[str, Any]) -> list[Any]:
    """Notes what the two probes choose, and how long each takes. The run then ends."""
    training = module("training.pixel_model")
    choose_resolution, choose_encoder = training.choose_resolution, training.choose_encoder

    def resolution(probe: Any, encoder: Any) -> Any:
        began = time.process_time()
        chosen, scenes = choose_resolution(probe, encoder)
        found["images"] = len(probe.shapes)
        found["scale"] = chosen.scale or chosen.size / probe.side
        found["scale_seconds"] = time.process_time() - began
        return chosen, scenes

    def encoder(*arguments: Any) -> Any:
        began = time.process_time()
        chosen = choose_encoder(*arguments)
        found["backbone"] = chosen.backbone.name
        found["backbone_seconds"] = time.process_time() - began
        raise Chosen

    return [
        replaced("training.pixel_model.choose_resolution", resolution),
        replaced("training.pixel_model.choose_encoder", encoder),
    ]


def other_searches(seconds: dict[str, float]) -> Any:
    """The model also carries what two other searches find in the same sample of pixels."""
    calibrating = module("training.calibrating")
    goals = {"joint": calibrating.PICTURE_BLEND} | {metric: metric for metric in METRICS}
    every = [module("config.settings").CalibrationSettings(objective=g) for g in goals.values()]

    def calibrate(run: Any, sample: Any, pixels: Any, classes: Any, *others: Any) -> Any:
        calibrated = calibrating.calibrate_pixels(run, sample, pixels, classes, *others)
        np.savez(run.config.output.with_suffix(".npz"), *sample, pixels)

        def second() -> list[Any]:
            search = calibrating.SmoothSearch(sample, pixels)
            return [search.fit(settings, classes) for settings in every]

        def adjustment() -> list[Any]:
            with patch.object(calibrating.SmoothSearch, "_useful_share", return_value=0.0):
                return second()

        def first() -> list[Any]:
            counts = (sample.labels[:, None] == np.arange(len(classes))) * sample.weights[:, None]
            rows = [
                calibrating.ImageScores(sample.scores[marks], counts[marks])
                for marks in sample.images == np.unique(sample.images)[:, None]
            ]
            fits = calibrating.fit_calibrations(lambda: rows, classes, every, dense=True)
            return [fit.calibration for fit in fits]

        for search in (second, adjustment, first):
            began, name = time.process_time(), search.__name__
            for goal, calibration in zip(goals, search(), strict=True):
                calibrated.calibrations[f"{name}_{goal}"] = calibration
            seconds[name] = time.process_time() - began
        return calibrated

    return replaced("training.pixel_model.calibrate_pixels", calibrate)


def main(config: str, thinning: str, output: str, *overrides: str) -> None:
    folder = Path(output).with_suffix("")

    def start(name: str, patches: list[Any], *settings: str) -> None:
        places = f"output={folder / name}", f"cache={folder / 'cache'}", "overwrite=true"
        clock = replaced("training.run.time", SimpleNamespace(perf_counter=time.process_time))
        no_disputes = replaced("training.testing.find_disputes", lambda *_: ([], []))
        with ExitStack() as stack, suppress(Chosen):
            for change in (clock, no_disputes, thinned(int(thinning) or 1), *patches):
                stack.enter_context(change)
            jcseg_jax.train_model(config, [*overrides, *places, *settings])

    def train(name: str, patches: list[Any], *settings: str) -> dict[str, Any]:
        if not (path := folder / name / "metrics.json").exists():
            start(name, patches, *settings)
        found = json.loads(path.read_text())
        results = {"joint": found["test"]["joint"]} | found["objectives"]
        return {
            "figures": {key: [result[m] for m in METRICS] for key, result in results.items()},
            "region_weight": found["model"]["region_weight"],
            "stages": found["seconds"],
        }

    row: dict[str, Any] = {"probed": {}, "rule": {}, "search_seconds": {}}
    for kind in ("resolutions", "compiled"):
        shutil.rmtree(folder / "cache" / kind, ignore_errors=True)
    start("probed", probing(row["probed"]))
    start("rule", [*by_rule(), *probing(row["rule"])])
    print(row, flush=True)
    differs = any(row["probed"][key] != row["rule"][key] for key in ("scale", "backbone"))
    if int(thinning):
        row["default"] = train("default", [])
        row["pixels"] = train("pixels", [other_searches(row["search_seconds"])], "model=pixels")
    elif differs:
        row["pixels"] = train("pixels", [], "model=pixels")
    if differs:
        row["by_rule"] = train("rule", by_rule(), "model=pixels")
    Path(output).write_text(json.dumps(row))


if __name__ == "__main__":
    main(*sys.argv[1:])
