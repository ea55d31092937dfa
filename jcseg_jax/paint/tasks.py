"""What each job does, in a thread of its own. Each returns a message for the page.

A message begins with its warnings, since the page cuts off its end.
"""

import os
import shutil
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from jcseg_jax.config.files import load_config
from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.rasters.band_files import band_files
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.data.rasters.pixel_size import parse_pixel_size
from jcseg_jax.errors import InputError, abridged, counted
from jcseg_jax.export.records import TABLE_NAMES
from jcseg_jax.interactive.sketch import TOO_FEW
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.objects.settings import Splitting
from jcseg_jax.paint.editing import visible
from jcseg_jax.paint.jobs import Job
from jcseg_jax.paint.masks import Files, files_of, read_mask, read_objects, write_files, write_mask
from jcseg_jax.paint.objects import Mask
from jcseg_jax.paint.outlined import OutlinedTables, volumes_at
from jcseg_jax.paint.predictor import Prediction, Predictor
from jcseg_jax.paint.project import CLASSES, CONFIG, OUTLINED, PREDICTIONS, SAVED
from jcseg_jax.paint.state import State
from jcseg_jax.paint.surveying import draw_sample
from jcseg_jax.paint.trained import manifest_checksum, manifest_of, trained_in
from jcseg_jax.paint.verifying import Form, Verification
from jcseg_jax.paint.workspace import Snapshot, Workspace
from jcseg_jax.store.atomic import write_bytes
from jcseg_jax.store.runs import finish_replacing

_FROZEN = Path(".job")
_NO_OUTLINES = "No image file has outlined objects yet. Use the Object tool first."


class Tasks:
    def __init__(self, workspace: Workspace, predictor: Predictor, job: Job) -> None:
        self._workspace, self._predictor, self._job = workspace, predictor, job
        self._project, self._root = workspace.project, workspace.project.root

    def save(self) -> str:
        now = self._learned()
        self._job.report("saving the model")
        model = self._model(now)
        self._job.report("saving the model")
        model.save(self._root / SAVED, overwrite=True)
        return f"{_about_unlearned(now)}The model is saved in {self._root / SAVED}."

    def apply(self) -> str:
        count, remarks = self._predict(asks_of_stacks=False)  # It has no form to ask in.
        out = self._root / PREDICTIONS
        return f"{remarks}Wrote {counted(count, 'mask')} and overlays to {out}."

    def measure(self, outlined: bool, **options: Any) -> str:
        if outlined:
            return self._measure_outlined(options["pixel_size"], options["stack"])
        count, remarks = self._predict(measure=True, **options)
        out = self._root / PREDICTIONS
        for name in TABLE_NAMES:
            os.utime(out / name)  # The page gets the latest tables, and these may be unchanged.
        caution = "Counted areas are not corrected: Verify does that."
        return f"{remarks}Measured {counted(count, 'image')}, with overlays, in {out}. {caution}"

    def sample(self, keep: Callable[[Verification], None], form: Form) -> str:
        now, count = self._learned(), len(self._workspace.gallery.images)
        if not (predict := self._predictor.frozen(now)):
            raise InputError(TOO_FEW)

        def reporting(index: int) -> Prediction:
            self._job.report("predicting", index, count)
            return predict(index)

        drawn = draw_sample(self._root, self._workspace.gallery, now, reporting, form)
        self._workspace.in_turn(keep, drawn)
        return f"Drew {counted(len(drawn.seen), 'point')} for sample {drawn.number}."

    def train(self) -> str:
        project, run = self._project, load_config(self._root / CONFIG).output
        self._finish_import()
        with self._frozen() as now:
            state, earlier = now.state, manifest_checksum(run)
            if all(record.test for record in (state.labelled | state.answered).values()):
                raise InputError(TOO_FEW)
            data: dict[str, Any] = {"classes": (_FROZEN / CLASSES).as_posix(), "test": None}
            data |= {"background": state.renamed_background} | project.splits(state, _FROZEN)
            try:
                self._job.perform({"train": str(self._root / CONFIG), "data": data})
            except BaseException:
                # Once the old model is replaced, it is too late to cancel.
                finish_replacing(run)
                if manifest_checksum(run) == earlier:
                    raise
        # The classes may have been renamed since.
        trained = trained_in(run, self._root, state.with_named(manifest_of(run)["classes"])[1])

        def show() -> None:
            self._workspace.change(project.state.with_trained(trained).changed(source="trained"))

        self._workspace.in_turn(show)
        return "The full model is trained, and now shown."

    def _measure_outlined(self, pixel_size: str | None, stack: str | None) -> str:
        self._finish_import()
        size, count = parse_pixel_size(pixel_size) if pixel_size else None, 0
        with self._frozen() as now:
            in_volumes = partial(volumes_at, choice=stack, size=size)
            if not (images := self._outlined_images(now.state, in_volumes)):
                raise InputError(_NO_OUTLINES)
            out = self._root / OUTLINED
            tables = OutlinedTables(out, self._workspace.gallery.images, now.state, size)
            for done, ((title, name), masks) in enumerate(images.items()):
                report = partial(self._job.report, "measuring your outlines", done, len(images))
                if (
                    volumes := in_volumes(self._workspace.gallery.images.files[min(masks)])
                ) is None:
                    count += tables.add(title, name, masks, report)
                else:
                    count += tables.add_volumes(title, volumes, masks, report)
        tables.save()
        objects, measured = counted(count, "outlined object"), counted(len(images), "image")
        return f"Measured {objects} of {measured}, with overlays, in {out}."

    def _outlined_images(
        self, state: State, in_volumes: Callable[[Path], Any]
    ) -> dict[tuple[str, str], dict[int, Files]]:
        """By title and picture's name, the frozen masks of each. A map or a volume is one image."""
        gallery = self._workspace.gallery
        titles, images = gallery.titles(), defaultdict[tuple[str, str], dict[int, Files]](dict)
        for index, record in sorted(gallery.by_index(state.labelled).items()):
            files = files_of(self._root / _FROZEN, record.mask)
            if gallery.images.files and files.objects.exists():
                gallery.check(index)
                self._workspace.in_turn(self._workspace.history, index)  # Refuses damaged files.
                title, name = titles[index], record.mask
                if (
                    Part.of(path := gallery.images.files[index]).window
                    or in_volumes(path) is not None
                ):
                    title = (
                        Part.named(Path(title))._replace(slice=None, window=None).path.as_posix()
                    )
                    name = f"{title}.png"
                images[title, name][index] = files
        return images

    def _model(self, now: Snapshot) -> Segmenter:
        """That from strokes splits the classes that have outlines, as a trained one does."""
        model = self._predictor.model(now)
        if now.run:
            return model
        values = self._workspace.in_turn(lambda: set(self._workspace.outlined_values()))
        classes = tuple(place for place, value in enumerate(now.values) if value in values)
        return replace(model, splitting=Splitting(classes=classes)) if classes else model

    def _predict(self, **options: Any) -> tuple[int, str]:
        """How many images have results, and what else there is to say."""
        if not (files := self._workspace.gallery.images.files):
            raise InputError("These images are no files. Use session.model().predict on them.")
        self._learned()
        parts = map(Part.of, files)
        whole = (band_files(part.file) if part.all_bands else [part.file] for part in parts)
        images = [*dict.fromkeys(file for group in whole for file in group)]
        # Numbered namesakes, as of treated/ and control/, would be easy to confuse.
        places = {(file.parent, file.stem.casefold()) for file in images}
        has_namesakes = len({stem for _, stem in places}) < len(places)
        top = self._workspace.gallery.folder if has_namesakes else None
        with self._frozen() as now:
            self._job.report("saving the model")
            (model := self._model(now)).save(self._root / _FROZEN)
            corrections, drawn = self._corrections(now)
            task = {
                "apply": str(self._root / _FROZEN),
                "images": [*map(str, images)],
                "top": top and str(top),
                "out": str(self._root / PREDICTIONS),
                "cache": str(self._predictor.learner.encodings.cache),
                "corrections": corrections,
                "drawn": drawn,
                "legend": _legend(now),
                "options": options | {"insist": self._workspace.sketch.config.data.insist},
            }
            result = self._job.perform(task)
        count, failures = result["count"], result["failures"]
        if not count:
            raise InputError(f"No image could be done. {failures[0]}")
        model.save(self._root / SAVED, overwrite=True)
        skipped = failures and f"Skipped {len(failures)}, the first because of this: {failures[0]} "
        numbered = "Namesakes in one folder are numbered, as in a-2. " * (len(places) < len(images))
        return count, (skipped or "") + numbered + _about_unlearned(now)

    def _corrections(self, now: Snapshot) -> tuple[dict[str, str], dict[str, str]]:
        """Each painted image's mask, filled as the page shows where strokes spread; and objects."""
        gallery, masks, drawn = self._workspace.gallery, {}, {}
        labelled = gallery.by_index(now.state.labelled)
        for done, (index, record) in enumerate(labelled.items()):
            self._job.report("taking over your labels", done, len(labelled))
            gallery.check(index)
            path, objects = files = files_of(self._root / _FROZEN, record.mask)
            if objects.exists() and now.state.deleted:
                saved = Mask(read_mask(path), read_objects(objects))
                write_files(files, saved.relabelled(visible(saved.runs, now.state)))
            masks[image := str(gallery.images.files[index])] = str(path)
            if objects.exists():
                drawn[image] = str(objects)
            if now.run or index in now.painting.strokes:
                mask = visible(read_mask(path), now.state)
                if mask.classes and mask.count(VOID):
                    numbers = read_objects(objects) if objects.exists() else None
                    shown = self._predictor.predict(now._replace(mask=mask, objects=numbers), index)
                    write_mask(path, mask.over(shown.mask()) if shown else mask)
        return masks, drawn

    @contextmanager
    def _frozen(self) -> Iterator[Snapshot]:
        """With a copy of the masks and their lists, so that painting can go on."""

        def freeze() -> Snapshot:
            now = self._workspace.snapshot()
            for record in now.state.labelled.values():
                sources, targets = (files_of(top, record.mask) for top in (self._root, folder))
                _copy(sources.mask, targets.mask)
                if sources.objects.exists():
                    _copy(sources.objects, targets.objects)
            for name, content in self._project.listings(now.state).items():
                write_bytes(folder / name, content)
            return now

        shutil.rmtree(folder := self._root / _FROZEN, ignore_errors=True)
        try:
            yield self._workspace.in_turn(freeze)
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def _learned(self) -> Snapshot:
        """Once the model from strokes has all that it is to learn, if that is the one shown."""
        self._finish_import()
        workspace = self._workspace
        while (now := workspace.in_turn(workspace.snapshot)).to_recall and not now.run:
            self._job.report("learning the saved labels")
            self._predictor.recall(now.to_recall[0])
        return now

    def _finish_import(self) -> None:
        while self._workspace.importer.waiting:
            self._job.report("copying the folder's labels")
            self._workspace.in_turn(self._workspace.importer.go_on)


def _copy(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(source, target)  # A mask's file is replaced, never changed in place.
    except OSError:
        shutil.copyfile(source, target)


def _legend(now: Snapshot) -> dict[str, Any]:
    """The fields of `export.legend.Legend`, with the values and colours of the painter's masks."""
    background = now.background_among(now.values_shown)
    classes = list(map(now.state.class_of, now.values_shown))
    return {
        "names": [entry.name for entry in classes],
        "values": [0 if entry.deleted else entry.value for entry in classes],
        "colours": [entry.colour for entry in classes],
        "background": VOID if background is None else background,
        "void": 0,
    }


def _about_unlearned(now: Snapshot) -> str:
    names = [now.state.class_of(value).name for value in now.values_shown[len(now.model_values) :]]
    if not names:
        return ""
    return f"The model finds {abridged(names)} only near your strokes. Train again to teach it. "
