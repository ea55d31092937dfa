"""How a function becomes a command, and the arguments that several commands have."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jcseg_jax import __version__

Command = Callable[..., None]
Argument = tuple[str, dict[str, Any]]

parser = argparse.ArgumentParser(
    prog="jcseg", description="Semantic segmentation with joint calibration."
)
parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
_commands = parser.add_subparsers(required=True, metavar="COMMAND")


def command(*arguments: Argument) -> Callable[[Command], Command]:
    """Names a command after the function, which is given the arguments by keyword."""

    def register(run: Command) -> Command:
        name = run.__name__.replace("_", "-")
        subparser = _commands.add_parser(name, help=run.__doc__, description=run.__doc__)
        subparser.set_defaults(run=run)
        for name, settings in arguments:
            subparser.add_argument(name, **settings)
        return run

    return register


def argument(name: str, metavar: str, help: str, type: Any = Path, **more: Any) -> Argument:
    return name, {"metavar": metavar, "help": help, "type": type, **more}


def flag(name: str, help: str, **more: Any) -> Argument:
    return name, {"help": help, "action": "store_true", **more}


RUN = argument("model", "RUN", "a run's output folder")
IMAGES = argument("images", "IMAGE_OR_FOLDER", "pictures, stacks or maps", nargs="+")
CONFIG = argument("--config", "FILE", "YAML", required=True)
OUT = argument("--out", "DIR", "for results", required=True)
OVERWRITE = flag("--overwrite", "also replace files that jcseg did not write, or that were changed")
PIXEL_SIZE = argument(
    "--pixel-size",
    "SIZE",
    "a pixel's side, such as 0.25um, or a voxel's width, height and depth, such as "
    "0.25x0.25x2um; by default the file's",
    str,
)
CALIBRATION = argument(
    "--calibration",
    "NAME",
    "joint (the default), area, class_accuracy, pixel_accuracy, mean_iou, platt, uncalibrated, "
    "or the folder of an estimated sample",
    str,
    default="joint",
)
SET = argument(
    "--set",
    "KEY=VALUE",
    "change a setting, as in calibration.objective=mean_iou",
    str,
    dest="overrides",
    nargs="+",
    action="extend",
    default=[],
)


def keep_compilations() -> None:
    from jcseg_jax.config.settings import default_cache
    from jcseg_jax.runtime import compiler

    compiler.keep_compilations(default_cache())
