"""Labels image files with a saved model."""

import json
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from jcseg_jax.calibration.calibration import Calibration
from jcseg_jax.calibration.confidence import probabilities
from jcseg_jax.calibration.upsampling import Watcher
from jcseg_jax.data.files import PICTURES_MARK, tidy
from jcseg_jax.data.images import resize_labels, shrink_image
from jcseg_jax.data.writing.coco import CocoImage, coco_file, coco_image
from jcseg_jax.data.writing.labelme import labelme_file
from jcseg_jax.errors import InputError, abridged
from jcseg_jax.evaluation import pictures
from jcseg_jax.model.inputs import failure, find_images
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.runtime.progress import log, track
from jcseg_jax.runtime.threads import cores, map_in_threads
from jcseg_jax.store.atomic import replacing, write_text

COCO_NAME = "annotations.json"
_OVERLAY_SIDE = 1600
# Each worker may hold a very large photo.
_MAX_WORKERS = 4


def predict_files(
    model: Segmenter,
    inputs: Sequence[Path],
    folder: Path,
    calibration: str = "joint",
    kind: str = "png",
    confidence: bool = False,
) -> tuple[int, list[str]]:
    """Writes each image's labels. Returns the number of images done, and each failure's message."""
    chosen = model._calibration(calibration)
    writer = _Writer(
        model, folder, chosen, kind, model._temperature(calibration) if confidence else None
    )
    files, failures = find_images(inputs, folder)
    jobs = writer.plan(files)
    running = map_in_threads(lambda job: writer.write(*job), jobs, min(cores(), _MAX_WORKERS))
    results = list(track(running, "predict", len(jobs)))
    unreadable = [result for result in results if isinstance(result, str)]
    if images := [result for result in results if isinstance(result, CocoImage)]:
        # Names are relative to the folder that holds all of the images.
        root = Path(os.path.commonpath([Path(image.name).parent for image in images]))
        images = [one._replace(name=Path(one.name).relative_to(root).as_posix()) for one in images]
        _write_json(folder / COCO_NAME, coco_file(images, model.classes))
    return len(jobs) - len(unreadable), failures + unreadable


@dataclass(frozen=True)
class _Writer:
    model: Segmenter
    folder: Path
    calibration: Calibration
    kind: str
    temperature: float | None  # if confidence pictures are wanted

    def plan(self, files: list[Path]) -> list[tuple[Path, str]]:
        """Each file with its outputs' name. Annotations may hold corrections, and are kept."""
        if self.kind == "coco" and (self.folder / COCO_NAME).exists():
            raise InputError(f"{self.folder / COCO_NAME}: already exists. Choose another --out.")
        jobs = list(zip(files, _output_names(files), strict=True))
        places = ["", "overlays"] * (self.kind == "png") + ["confidence"] * bool(self.temperature)
        sources = {path.resolve() for path in files}
        for path, name in jobs:
            if {(self.folder / place / name).resolve() for place in places} & sources:
                raise InputError(
                    f"{path}: a result would overwrite an input. Choose another --out."
                )
            if name != f"{path.stem}.png" and (places or self.kind == "labelme"):
                log.warning(f"{path}: shares its stem with another input, so it is {name[:-4]}.")
        if self.kind != "labelme":
            return jobs
        kept = {path: None for path, name in jobs if self._sheet(name).exists()}
        if kept:
            log.warning(f"Skipped, as {self.folder} has their JSON already: {abridged(kept)}.")
        return [job for job in jobs if job[0] not in kept]

    def write(self, path: Path, name: str) -> CocoImage | str | None:
        """Text says why the image could not be labelled."""
        try:
            image = self.model._read(path)
            labels = self._label(image, name)
        except InputError as error:
            return failure(path, error)
        classes = self.model.classes
        if self.kind == "coco":
            return coco_image(os.path.abspath(path), labels)
        if self.kind == "labelme":
            _write_json(self._sheet(name), labelme_file(labels, classes, image, path, self.folder))
            return None
        small = shrink_image(image, _OVERLAY_SIDE)
        overlay = pictures.overlay(small, resize_labels(labels, small.shape), len(classes))
        _write_png(self.folder / name, pictures.label_image(labels, len(classes)))
        _write_png(self.folder / "overlays" / name, overlay)
        return None

    def _label(self, image: np.ndarray, name: str) -> np.ndarray:
        if not (temperature := self.temperature):
            return self.model._label(image, self.calibration)
        levels = np.empty(image.shape[:2], np.uint8)

        def see(rows: slice, scores: np.ndarray) -> None:
            levels[rows] = 255 * probabilities(scores, self.calibration, temperature).max(2) + 0.5

        labels = self.model._label(image, self.calibration, Watcher(image.shape[:2], see))
        _write_png(self.folder / "confidence" / name, Image.fromarray(levels))
        if self.kind != "png":
            # Training on this folder would otherwise take them for the photos of those names.
            (self.folder / "confidence" / PICTURES_MARK).touch()
        return labels

    def _sheet(self, name: str) -> Path:
        return (self.folder / name).with_suffix(".json")


def _write_png(path: Path, picture: Image.Image) -> None:
    with replacing(path, durable=False) as file:
        picture.save(file, "png", compress_level=3)


def _write_json(path: Path, content: dict[str, Any]) -> None:
    """In ASCII, since some tools read it in the system's code page."""
    write_text(path, json.dumps(content))


def _output_names(files: Sequence[Path]) -> list[str]:
    """`STEM.png`, numbered where stems are the same to a file system that ignores case."""
    stems = [tidy(path.stem).casefold() for path in files]
    taken, uses, names = set(stems), Counter[str](), []
    for path, stem in zip(files, stems, strict=True):
        uses[stem] += 1
        if uses[stem] == 1:
            names.append(f"{path.stem}.png")
            continue
        while f"{stem}-{uses[stem]}" in taken:
            uses[stem] += 1
        taken.add(f"{stem}-{uses[stem]}")
        names.append(f"{path.stem}-{uses[stem]}.png")
    return names
