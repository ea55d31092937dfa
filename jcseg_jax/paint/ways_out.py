"""What each job does, in a thread of its own. Each returns a message for the page."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jcseg_jax.data.rasters.band_files import band_files
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.errors import InputError, counted
from jcseg_jax.paint.jobs import PREDICTIONS, SAVED, Job, remove_snapshot, training_task

if TYPE_CHECKING:
    from jcseg_jax.paint.painter import Painter


class WaysOut:
    def __init__(self, painter: "Painter") -> None:
        self._painter, self._workspace = painter, painter.workspace
        self._root = painter.workspace.project.root

    def save(self, job: Job) -> str:
        painter, predictor = self._painter, self._painter.predictor()
        self._finish_import(job)
        while (scene := painter.scene()).to_recall and not scene.run:
            job.report("learning the saved masks")
            painter.coach.recall_next(predictor, scene)
        job.report("saving the model")
        model = predictor.model(scene)
        job.report("saving the model")
        model.save(self._root / SAVED, overwrite=True)
        return f"The model is saved in {self._root / SAVED}."

    def apply(self, job: Job) -> str:
        count, skipped = self._predict(job)
        out = self._root / PREDICTIONS
        return f"Wrote {counted(count, 'mask')} and overlays to {out}.{skipped}"

    def measure(self, job: Job, **options: Any) -> str:
        count, skipped = self._predict(job, measure=True, **options)
        if not count:
            raise InputError(f"Nothing was measured.{skipped}")
        out = self._root / PREDICTIONS
        return f"Measured {counted(count, 'image')}, with overlays, in {out}.{skipped}"

    def _predict(self, job: Job, **options: Any) -> tuple[int, str]:
        """How many images were done, and what to say of the others."""
        if not (files := self._workspace.gallery.images.files):
            raise InputError("These images are no files. Use session.model().predict on them.")
        self.save(job)
        cache, out = self._painter.predictor().learner.encodings.cache, self._root / PREDICTIONS
        places = {"apply": str(self._root / SAVED), "out": str(out), "cache": str(cache)}
        parts = map(Part.of, files)
        whole = (band_files(one.file) if one.all_bands else [one.file] for one in parts)
        names = dict.fromkeys(str(file) for own in whole for file in own)
        result = job.in_worker(places | {"images": list(names), "options": options})
        count, failures = result["count"], result["failures"]
        skipped = (
            f" Skipped {len(failures)}, the first because of this: {failures[0]}"
            if failures
            else ""
        )
        return count, skipped

    def train(self, job: Job) -> str:
        painter, project = self._painter, self._workspace.project
        self._finish_import(job)
        try:
            task, state = painter.in_turn(lambda: (training_task(project), project.state))
            result = job.in_worker(task)
        finally:
            remove_snapshot(self._root)
        # The classes may have been renamed since.
        values, run = state.with_named(result["classes"])[1], Path(result["run"])

        def show() -> None:
            name = os.path.relpath(run, self._root) if self._root in run.parents else str(run)
            self._workspace.trainings += 1
            self._workspace.change(project.state.with_trained(name, values))

        painter.in_turn(show)
        return f"The full model is trained, and now shown. Its report is {run / 'report.html'}."

    def _finish_import(self, job: Job) -> None:
        while self._workspace.importer.waiting:
            job.report("copying the folder's labels")
            self._painter.in_turn(self._workspace.importer.go_on)
