"""Labels image files with a saved model."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from jcseg_jax.data.files import PICTURES_MARK, real_path
from jcseg_jax.data.inputs import failure, find_images
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.data.rasters.pixel_size import parse_pixel_size
from jcseg_jax.errors import InputError
from jcseg_jax.export.destinations import CONFIDENCE, OBJECTS, OVERLAYS, SHARES
from jcseg_jax.export.legend import Legend
from jcseg_jax.export.planning import Plan, Task
from jcseg_jax.export.records import Records
from jcseg_jax.export.summaries import write_summaries
from jcseg_jax.export.writers.order import MAX_WORKERS, Order
from jcseg_jax.model.inputs import announce
from jcseg_jax.model.saving import model_folder, run_folder
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.runtime.extras import require
from jcseg_jax.runtime.progress import log, track
from jcseg_jax.runtime.threads import cores, map_in_threads
from jcseg_jax.store import checkpoint
from jcseg_jax.store.atomic import drafting, remove_stale_drafts
from jcseg_jax.store.outputs import OutputFolder, exclusively, remove_empty

_PICTURES = (OVERLAYS, CONFIDENCE, OBJECTS)


class Outcome(NamedTuple):
    written: int  # images
    unchanged: int  # images whose results were there already
    failures: list[str]
    is_measured: bool


def write_predictions(
    run: Path,
    inputs: Sequence[Path],
    root: Path,
    *,
    calibration: str = "joint",
    kind: str = "png",
    confidence: bool = False,
    min_area: int | None = None,
    split: bool | None = None,
    measure: bool = False,
    pixel_size: str | None = None,
    insist: bool = False,
    overwrite: bool = False,
    legend: Legend | None = None,
    corrections: Mapping[Path, Path] | None = None,
    only: bool = False,
    advice: str = "Choose another --out, or add --overwrite.",
) -> Outcome:
    """Does what `jcseg predict` does, whose options the arguments up to `overwrite` are.

    Args:
        run: The folder of a saved model.
        inputs: Images, and folders of them.
        root: The folder for the results.
        legend: Other names, values and colours than the model's. It is saved as `classes.json`.
        corrections: For an image, slice or window, a mask of the legend's values that goes on top.
        only: Whether to remove the results of all other images.
        advice: What to tell a user whose own files are in the way.

    Example:
        `write_predictions(Path("run"), [Path("photos")], Path("out"), measure=True).written`
    """
    size = None if pixel_size is None else parse_pixel_size(pixel_size)
    if size and not (size.metres or measure):
        raise InputError(f"The pixel size '{pixel_size}' needs a unit of length, as in 0.25um.")
    if kind == "geojson":
        require("geo", "--format geojson", "rasterio", "shapely")
    model = Segmenter.load(run)
    if kind == "masks":
        from jcseg_jax.export.run_config import with_mask_style  # Slow to import.

        model = with_mask_style(model, run)
    finder = model.finder(split, min_area)
    shown = legend or Legend.counting(model.classes, finder.background)
    masks = defaultdict[Path, dict[Part, Path]](dict)
    for image, mask in (corrections or {}).items():
        masks[real_path((part := Part.of(image)).file)][part] = mask
    order = Order(
        model=model,
        model_checksum=checkpoint.checksum(model_folder(run_folder(run))),
        root=root,
        calibration_name=calibration,
        kind=kind,
        confidence=confidence,
        finder=finder._replace(background=shown.background),
        measure=measure,
        pixel_size=size,
        insist=insist,
        legend=shown,
        saves_legend=legend is not None,
        masks=masks,
        only=only,
    )
    model.calibration(calibration)  # Refuses a wrong name before any work.
    found, failures = find_images(inputs, root)
    with ExitStack() as stack:
        if not root.exists():
            stack.callback(OutputFolder(root).remove_if_empty)
        stack.enter_context(exclusively(root, wait=True))
        records = Records(OutputFolder(root, overwrite=overwrite, advice=advice))
        plan = Plan(records, order, inputs, found)
        for record in plan.done:
            records.keep(record)  # Its image may have moved.
            announce(str(records.source_of(record)), record.unlike)
        # A job that was killed early may have left drafts where the ledger knows no file.
        places = {(root / name).parent for task in plan.tasks for name in task.record.files}
        for place in sorted(places | {root / name for name in (*_PICTURES, SHARES)}):
            remove_stale_drafts(place)
            if place != root:
                stack.callback(remove_empty, place)
        stack.callback(write_summaries, records, legend)
        failed = _write_all(plan, records)
    written = len(plan.tasks) - len(failed)
    return Outcome(written, len(plan.done), failures + plan.failures + failed, plan.order.measure)


def _write_all(plan: Plan, records: Records) -> list[str]:
    """Returns why each skipped image was skipped."""
    order, write = plan.order, partial(_write, plan.order, records)
    if order.numbers_objects or order.finder.min_area:
        import_module("jcseg_jax.objects.splitting")  # Threads would race for SciPy's parts.
    # A stack or a large scene uses all cores by itself.
    small = [task for task in plan.tasks if not task.writer.is_large]
    large = [task for task in plan.tasks if task.writer.is_large]
    with closing(map_in_threads(write, small, min(cores(), MAX_WORKERS))) as running:
        failures = [*track(running, "predict", len(small))] if small else []
    return [*filter(None, [*failures, *map(write, large)])]


def _write(order: Order, records: Records, task: Task) -> str | None:
    """An image's files are all finished before the first takes its place."""
    writer, record, earlier = task
    with ExitStack() as stack:
        drafts = {name: stack.enter_context(drafting(order.root / name)) for name in record.files}
        try:
            unlike = writer.write({record.files[name].role: drafts[name] for name in drafts})
        except InputError as error:
            return failure(writer.source, error)
        for role in writer.names.keys() & _PICTURES if order.kind != "png" else ():
            # Training on this folder would otherwise take them for photos or masks.
            (order.root / role / PICTURES_MARK).touch()
        if record.legend:
            records.folder.note(record.legend, order.classes)
        records.replace(record.model_copy(update={"unlike": unlike}), drafts, earlier)
    if earlier and earlier.content not in ("", record.content):
        log.warning(f"{writer.source}: has changed, so its earlier results were replaced.")
    return None
