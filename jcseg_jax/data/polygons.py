"""What LabelMe and COCO share: JSON files, and outlines painted into a mask."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from jcseg_jax.config.data import DataSettings
from jcseg_jax.config.text import read_text
from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.files import tidy
from jcseg_jax.errors import InputError

BACKGROUND = "background"


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Turns any surprise in a file's structure into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{path}: is not valid {kind} ({cause}). Export it again.") from None


def read_json(path: Path, encoding: str | None) -> Any:
    with parsing(path, "JSON"):
        return json.loads(read_text(path, encoding))


def class_names(settings: DataSettings, drawn: Sequence[str]) -> list[str]:
    """The config's classes; or else those drawn, after a class for all that is not."""
    if settings.classes:
        return list(settings.classes)
    return [BACKGROUND, *(name for name in dict.fromkeys(drawn) if not _is_background(name))]


def blank_labels(classes: Sequence[str], shape: tuple[int, int]) -> np.ndarray:
    """What no outline covers is the background class, or void if there is none."""
    fill = next((index for index, name in enumerate(classes) if _is_background(name)), VOID)
    return np.full(shape, fill, np.int16)


def check_same_size(path: Path, name: str, drawn: tuple[Any, Any], shape: tuple[int, int]) -> None:
    if None not in drawn and drawn != shape:
        raise InputError(
            f"{path}: the outlines of {name} were drawn at {drawn[1]}x{drawn[0]}, but the upright "
            f"image is {shape[1]}x{shape[0]}. Use the image that was annotated."
        )


@contextmanager
def painting(labels: np.ndarray, label: int) -> Iterator[ImageDraw.ImageDraw]:
    """Whatever is drawn with ink 1 inside the block gets `label`."""
    stencil = Image.new("1", (labels.shape[1], labels.shape[0]))
    yield ImageDraw.Draw(stencil)
    labels[np.asarray(stencil)] = label


def _is_background(name: str) -> bool:
    return tidy(name).strip("_").casefold() == BACKGROUND
