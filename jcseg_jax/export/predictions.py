"""Labels image files with a saved model."""

import os
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path, PurePosixPath

from jcseg_jax.data.inputs import failure, find_images, scenes_for
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.data.rasters.pixel_size import parse_pixel_size
from jcseg_jax.errors import InputError, abridged
from jcseg_jax.export.coco import coco_file
from jcseg_jax.export.destinations import result_stems, stem_of, unlisted_predictions
from jcseg_jax.export.tables import FILE_NAMES, with_column, write_csv
from jcseg_jax.export.writers.choice import writer_for
from jcseg_jax.export.writers.order import LABELS, MAX_WORKERS, RASTER, Order, Written
from jcseg_jax.export.writers.picture import Writer, json_content
from jcseg_jax.export.writers.stack import StackWriter
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.runtime.extras import require
from jcseg_jax.runtime.progress import log, track
from jcseg_jax.runtime.threads import cores, map_in_threads
from jcseg_jax.store.outputs import OutputFolder

COCO_NAME = "annotations.json"
YOLO_NAME = "data.yaml"


def predict_files(
    model: Segmenter,
    inputs: Sequence[Path],
    root: Path,
    calibration: str = "joint",
    kind: str = "png",
    confidence: bool = False,
    overwrite: bool = False,
    *,
    min_area: int | None = None,
    split: bool = False,
    measure: bool = False,
    pixel_size: str | None = None,
) -> tuple[int, list[str]]:
    """Writes each image's labels. Returns the number of images done, and each failure's message."""
    chosen = model._calibration(calibration)
    finder = model._finder(split, min_area)
    if split or measure or min_area:
        import_module("jcseg_jax.objects.splitting")  # Threads would race for SciPy's parts.
    size = None if pixel_size is None else parse_pixel_size(pixel_size)
    if kind == "geojson":
        require("geo", "--format geojson", "rasterio", "shapely")
    found, failures = find_images(inputs, root)
    files = scenes_for(found, len(model._reading.curves))
    # Training pairs a mask with its photo by their subfolders too.
    stems = dict(zip(files, result_stems(files, inputs if kind == "masks" else ()), strict=True))
    photos = {f"{stem}.png": path for path, stem in stems.items()}
    folder = OutputFolder(
        root,
        overwrite=overwrite,
        advice="Choose another --out, or add --overwrite.",
        is_unlisted_ours=unlisted_predictions(root, photos, lambda path: model._read(path).rgb),
    )
    temperature = model._temperature(calibration) if confidence or measure else None
    order = Order(model, folder, chosen, kind, temperature, confidence, finder, measure, size)
    writers = _planned(order, stems, found, failures)
    # A stack or a large scene uses all cores by itself.
    small, large = ([one for one in writers if one.is_large == own] for own in (False, True))
    running = map_in_threads(_written, small, min(cores(), MAX_WORKERS))
    found_for = [*track(running, "predict", len(small)), *map(_written, large)]
    results = dict(zip(small + large, found_for, strict=True))
    done = {one: own for one in writers if isinstance(own := results[one], Written)}
    if done:
        _write_shared(order, done)
    return len(done), failures + [own for own in results.values() if isinstance(own, str)]


def _write_shared(order: Order, done: dict[Writer, Written]) -> None:
    """The files that speak of all images, whose names are relative to the folder that has all."""
    folder, classes = order.folder, order.model.classes
    files = [Path(os.path.abspath(Part.of(one.source).file)) for one in done]
    top = Path(os.path.commonpath([file.parent for file in files]))
    names = [file.relative_to(top) for file in files]
    if order.kind == "coco":
        pairs = zip(names, done.values(), strict=True)
        images = [own.coco._replace(name=name.as_posix()) for name, own in pairs if own.coco]
        folder.write(folder.root / COCO_NAME, json_content(coco_file(images, classes)))
    if order.kind == "yolo":
        from jcseg_jax.export.yolo import names_file  # Slow to import.

        folder.write(folder.root / YOLO_NAME, names_file(classes))
    named = [
        (Part(name, index if isinstance(writer, StackWriter) else None).path.as_posix(), tables)
        for name, (writer, own) in zip(names, done.items(), strict=True)
        for index, tables in enumerate(own.tables)
    ]
    for index, name in enumerate(FILE_NAMES if named else ()):
        with folder.drafting(folder.root / name) as draft, draft.open("wb") as file:
            write_csv(file, [with_column(tables[index], "image", own) for own, tables in named])


def _planned(
    order: Order, stems: dict[Path, PurePosixPath], inputs: list[Path], failures: list[str]
) -> list[Writer]:
    """Nothing is written unless all results may be."""
    writers, folder, sources = list[Writer](), order.folder, set(map(os.path.realpath, inputs))
    for path, stem in stems.items():
        try:
            writers.append(writer := writer_for(order, path, stem))
        except InputError as error:
            failures.append(failure(path, error))
            continue
        paths = writer.paths
        if RASTER in paths and os.path.realpath(paths[RASTER]) in sources:
            paths[RASTER] = folder.root / f"{stem}-labels.tif"
            log.warning(f"{path}: lies in --out itself, so its labels are {paths[RASTER].name}.")
        if sources.intersection(map(os.path.realpath, paths.values())):
            raise InputError(f"{path}: a result would overwrite an input. Choose another --out.")
        if paths and stem.name != stem_of(path):
            log.warning(f"{path}: shares its stem with another input, so it is {stem}.")
    if order.kind == "labelme":
        # Corrections are made in these very files, so the other images go ahead.
        if kept := [one.source for one in writers if not folder.may_write(one.paths[LABELS])]:
            log.warning(
                f"Skipped, as {folder.root} already has a JSON for them that may hold "
                f"corrections: {abridged(kept)}. --overwrite replaces those."
            )
        writers = [one for one in writers if folder.may_write(one.paths[LABELS])]
    names = [COCO_NAME] * (order.kind == "coco") + [YOLO_NAME] * (order.kind == "yolo")
    shared = [folder.root / name for name in (*names, *FILE_NAMES * order.measure)]
    folder.refuse_others([*shared, *(path for one in writers for path in one.paths.values())])
    return writers


def _written(writer: Writer) -> Written | str:
    """Text says why the image was skipped."""
    try:
        return writer.write()
    except InputError as error:
        return failure(writer.source, error)
