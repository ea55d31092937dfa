"""Labels image files with a saved model."""

import io
import json
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
from PIL import Image

from jcseg_jax.calibration.calibration import Calibration
from jcseg_jax.calibration.confidence import probabilities
from jcseg_jax.calibration.upsampling import ScoreSink
from jcseg_jax.data.files import PICTURES_MARK
from jcseg_jax.data.inputs import failure, find_images
from jcseg_jax.data.masks.writing import MaskStyle, mask_name, mask_picture
from jcseg_jax.errors import InputError, abridged
from jcseg_jax.evaluation import pictures
from jcseg_jax.export.coco import CocoImage, coco_file, coco_image
from jcseg_jax.export.destinations import CONFIDENCE, OVERLAYS, result_stems, unlisted_predictions
from jcseg_jax.export.labelme import labelme_file
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.runtime.progress import log, track
from jcseg_jax.runtime.threads import cores, map_in_threads
from jcseg_jax.store.outputs import OutputFolder

COCO_NAME = "annotations.json"
# Each worker may hold a very large photo.
_MAX_WORKERS = 4


def predict_files(
    model: Segmenter,
    inputs: Sequence[Path],
    root: Path,
    calibration: str = "joint",
    kind: str = "png",
    confidence: bool = False,
    overwrite: bool = False,
) -> tuple[int, list[str]]:
    """Writes each image's labels. Returns the number of images done, and each failure's message."""
    chosen = model._calibration(calibration)
    files, failures = find_images(inputs, root)
    # Training pairs a mask with its photo by their subfolders too.
    stems = dict(zip(files, result_stems(files, inputs if kind == "masks" else ()), strict=True))
    photos = {f"{stem}.png": path for path, stem in stems.items()}
    folder = OutputFolder(
        root,
        overwrite=overwrite,
        advice="Choose another --out, or add --overwrite.",
        is_unlisted_ours=unlisted_predictions(root, photos, model._read),
    )
    temperature = model._temperature(calibration) if confidence else None
    writer = _Writer(model, folder, chosen, kind, temperature)
    jobs = writer.plan(stems)
    running = map_in_threads(lambda job: writer.write(*job), jobs, min(cores(), _MAX_WORKERS))
    results = list(track(running, "predict", len(jobs)))
    skipped = [result for result in results if isinstance(result, str)]
    if images := [result for result in results if isinstance(result, CocoImage)]:
        # Names are relative to the folder that holds all of the images.
        top = Path(os.path.commonpath([Path(image.name).parent for image in images]))
        images = [one._replace(name=Path(one.name).relative_to(top).as_posix()) for one in images]
        folder.write(root / COCO_NAME, _json(coco_file(images, model.classes)))
    return len(jobs) - len(skipped), failures + skipped


@dataclass(frozen=True)
class _Writer:
    model: Segmenter
    folder: OutputFolder
    calibration: Calibration
    kind: str
    temperature: float | None  # if confidence pictures are wanted

    def plan(self, stems: dict[Path, PurePosixPath]) -> list[tuple[Path, dict[str, Path]]]:
        """Each file with its results' paths. Nothing is written unless all of them may be."""
        jobs = {path: self._paths(stem) for path, stem in stems.items()}
        sources = {os.path.realpath(path) for path in stems}
        for path, paths in jobs.items():
            if sources.intersection(map(os.path.realpath, paths.values())):
                raise InputError(
                    f"{path}: a result would overwrite an input. Choose another --out."
                )
            if paths and stems[path].name != path.stem:
                log.warning(f"{path}: shares its stem with another input, so it is {stems[path]}.")
        if self.kind == "labelme":
            # Corrections are made in these very files, so the other images go ahead.
            kept = [path for path, own in jobs.items() if not self.folder.may_write(own["labels"])]
            if kept:
                log.warning(
                    f"Skipped, as {self.folder.root} already has a JSON for them that may hold "
                    f"corrections: {abridged(kept)}. --overwrite replaces those."
                )
            for path in kept:
                del jobs[path]
        shared = [self.folder.root / COCO_NAME] * (self.kind == "coco")
        self.folder.refuse_others([*shared, *(p for own in jobs.values() for p in own.values())])
        return list(jobs.items())

    def write(self, path: Path, paths: dict[str, Path]) -> CocoImage | str | None:
        """Text says why the image was skipped."""
        try:
            image = self.model._read(path)
            labels, levels = self._label(image)
            drawn = {} if levels is None else {CONFIDENCE: Image.fromarray(levels)}
            if OVERLAYS in paths:
                drawn[OVERLAYS] = pictures.small_overlay(image, labels)
            if "labels" in paths:
                content = self._encoded(labels, image, path, paths["labels"])
                self.folder.write(paths["labels"], content, durable=self.kind == "labelme")
            for place, picture in drawn.items():
                self.folder.write(paths[place], _bytes(picture), durable=False)
                if self.kind != "png":
                    # Training on this folder would otherwise take them for photos or masks.
                    (self.folder.root / place / PICTURES_MARK).touch()
        except InputError as error:
            return failure(path, error)
        return coco_image(os.path.abspath(path), labels) if self.kind == "coco" else None

    @property
    def _style(self) -> MaskStyle:
        assert self.model._mask_style is not None
        return self.model._mask_style

    def _paths(self, stem: PurePosixPath) -> dict[str, Path]:
        names: dict[str, str | PurePosixPath] = {}
        if self.kind == "masks":
            names["labels"] = stem.with_name(mask_name(stem.name, self._style))
        elif self.kind != "coco":
            names["labels"] = f"{stem}.{'json' if self.kind == 'labelme' else 'png'}"
        places = [OVERLAYS] * (self.kind in ("png", "masks")) + [CONFIDENCE] * bool(
            self.temperature
        )
        names |= {place: f"{place}/{stem}.png" for place in places}
        return {role: self.folder.root / name for role, name in names.items()}

    def _label(self, image: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The labels, and if wanted their probabilities from 0 to 255."""
        if not (temperature := self.temperature):
            return self.model._label(image, self.calibration), None
        levels = np.empty(image.shape[:2], np.uint8)

        def see(rows: slice, scores: np.ndarray) -> None:
            levels[rows] = 255 * probabilities(scores, self.calibration, temperature).max(2) + 0.5

        return self.model._label(image, self.calibration, ScoreSink(image.shape[:2], see)), levels

    def _encoded(self, labels: np.ndarray, image: np.ndarray, source: Path, path: Path) -> bytes:
        classes = self.model.classes
        if self.kind == "labelme":
            return _json(labelme_file(labels, classes, image, source, self.folder.root))
        if self.kind == "masks":
            return _bytes(mask_picture(labels, self._style), path.suffix)
        return _bytes(pictures.label_image(labels, len(classes)))


def _bytes(picture: Image.Image, suffix: str = ".png") -> bytes:
    file = io.BytesIO()
    # GIF's optimiser would renumber the palette.
    picture.save(
        file, Image.registered_extensions()[suffix.lower()], compress_level=3, optimize=False
    )
    return file.getvalue()


def _json(content: dict[str, Any]) -> bytes:
    """In ASCII, since some tools read it in the system's code page."""
    return json.dumps(content).encode()
