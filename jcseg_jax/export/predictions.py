"""Labels image files with a saved model, into a folder that stays consistent."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from jcseg_jax.data.files import PICTURES_MARK
from jcseg_jax.data.inputs import failure, find_images
from jcseg_jax.errors import InputError
from jcseg_jax.export.order import Order
from jcseg_jax.export.planning import Plan, Task
from jcseg_jax.export.records import SHARES, Records, Role
from jcseg_jax.export.summaries import write_summaries
from jcseg_jax.model.inputs import announce
from jcseg_jax.model.pixel_scorer import workers_for
from jcseg_jax.runtime.progress import log, track
from jcseg_jax.runtime.threads import map_in_threads
from jcseg_jax.store.atomic import drafting, remove_stale_drafts
from jcseg_jax.store.outputs import OutputFolder, exclusively, remove_empty

_PICTURES = (Role.OVERLAYS, Role.CONFIDENCE, Role.OBJECTS)


class Outcome(NamedTuple):
    written: int  # images
    unchanged: int  # images whose results were there already
    failures: list[str]
    is_measured: bool


def write_predictions(run: Path, inputs: Sequence[Path], root: Path, **options: Any) -> Outcome:
    """Does what `jcseg predict` does.

    Args:
        run: The folder of a saved model.
        inputs: Images, and folders of them.
        root: The folder for the results.
        **options: The other fields of `Order`.

    Example:
        write_predictions(Path("run"), [Path("photos")], Path("out"), measure=True).written
    """
    order = Order(run, root, **options)
    images, failures = find_images(inputs, root)
    with ExitStack() as stack:
        if not root.exists():
            stack.callback(OutputFolder(root).remove_if_empty)
        stack.enter_context(exclusively(root, wait=True))
        records = Records(OutputFolder(root, overwrite=order.overwrite, advice=order.advice))
        plan = Plan(records, order, inputs, images)
        for record in plan.done:
            records.keep(record)  # Its image may have moved.
            announce(str(records.source_of(record)), record.unlike)
        # A job that was killed early may have left drafts where the ledger knows no file.
        places = {(root / name).parent for task in plan.tasks for name in task.record.files}
        for place in sorted({*places, *(root / name for name in (*_PICTURES, SHARES))} - {root}):
            remove_stale_drafts(place)
            stack.callback(remove_empty, place)
        stack.callback(write_summaries, records, order.legend)
        failed = _write_all(order, records, plan.tasks)
    written = len(plan.tasks) - len(failed)
    return Outcome(written, len(plan.done), failures + plan.failures + failed, order.measure)


def _write_all(order: Order, records: Records, tasks: list[Task]) -> list[str]:
    """Returns why each skipped image was skipped."""
    if tasks and order.needs_confidence:
        order.model.temperature(order.calibration)  # Warns if there is none.
    if order.numbers_objects or order.finder.min_area:
        import_module("jcseg_jax.objects.splitting")  # Threads would race for SciPy's parts.
    # A stack or a large map uses all cores by itself.
    small = [task for task in tasks if not task.writer.labeller.is_large]
    large = [task for task in tasks if task.writer.labeller.is_large]
    write = partial(_write, order, records)
    with closing(map_in_threads(write, small, workers_for(len(small)))) as running:
        failures = [*track(running, "predict", len(small))] if small else []
    return [*filter(None, [*failures, *map(write, large)])]


def _write(order: Order, records: Records, task: Task) -> str | None:
    """An image's files are all finished before the first takes its place."""
    writer, record, earlier, renamed = task
    with ExitStack() as stack:
        drafts = {name: stack.enter_context(drafting(order.root / name)) for name in record.files}
        try:
            unlike = writer.write({role: drafts[name] for role, name in writer.names.items()})
        except InputError as error:
            return failure(writer.source, error)
        for role in writer.names.keys() & _PICTURES if order.format != "png" else ():
            # Training on this folder would otherwise take them for photos or masks.
            (order.root / role / PICTURES_MARK).touch()
        if record.legend:
            records.folder.note(record.legend, order.classes)
        records.replace(record.changed(unlike=unlike), drafts, earlier, renamed)
    if renamed:
        name = records.source_of(renamed).name
        log.warning(f"{writer.source}: was {name}, so its results replace those of that name.")
    if earlier and earlier.content not in ("", record.content):
        log.warning(f"{writer.source}: has changed, so its earlier results were replaced.")
    return None
