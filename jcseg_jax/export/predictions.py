"""Labels image files with a saved model."""

import os
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

from jcseg_jax.data.inputs import failure, find_images, scenes_for
from jcseg_jax.errors import InputError, abridged
from jcseg_jax.export.coco import CocoImage, coco_file
from jcseg_jax.export.destinations import result_stems, stem_of, unlisted_predictions
from jcseg_jax.export.writers import LABELS, RASTER, Order, Writer, json_content, writer_for
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.runtime.extras import require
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
    temperature = model._temperature(calibration) if confidence else None
    writers = _planned(Order(model, folder, chosen, kind, temperature), stems, found, failures)
    # A stack or a large scene uses all cores by itself.
    small, large = ([one for one in writers if one.is_large == own] for own in (False, True))
    running = map_in_threads(_written, small, min(cores(), _MAX_WORKERS))
    results = [*track(running, "predict", len(small)), *map(_written, large)]
    skipped = [result for result in results if isinstance(result, str)]
    if images := [result for result in results if isinstance(result, CocoImage)]:
        # Names are relative to the folder that holds all of the images.
        top = Path(os.path.commonpath([Path(image.name).parent for image in images]))
        images = [one._replace(name=Path(one.name).relative_to(top).as_posix()) for one in images]
        folder.write(root / COCO_NAME, json_content(coco_file(images, model.classes)))
    return len(writers) - len(skipped), failures + skipped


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
    shared = [folder.root / COCO_NAME] * (order.kind == "coco")
    folder.refuse_others([*shared, *(path for one in writers for path in one.paths.values())])
    return writers


def _written(writer: Writer) -> CocoImage | str | None:
    """Text says why the image was skipped."""
    try:
        return writer.write()
    except InputError as error:
        return failure(writer.source, error)
