"""The results for a stack or a video, slice by slice."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import PurePosixPath

import numpy as np

from jcseg_jax.data.masks.writing import mask_name, mask_picture
from jcseg_jax.data.rasters.video import Video
from jcseg_jax.errors import InputError
from jcseg_jax.export.destinations import CONFIDENCE, MASK, OBJECTS, OVERLAYS
from jcseg_jax.export.stacks import filming, write_stack
from jcseg_jax.export.tables import Tables
from jcseg_jax.export.writers.order import MAX_WORKERS
from jcseg_jax.export.writers.picture import Writer
from jcseg_jax.model.inputs import usual_mark
from jcseg_jax.runtime.progress import track
from jcseg_jax.runtime.threads import cores, map_in_threads
from jcseg_jax.store.atomic import scratch_file


class StackWriter(Writer):
    is_large = True

    def _write(self) -> str:
        stack, drafts = self._model.inputs.stack_in(self.source), self._drafts
        assert stack
        (table, colours), tables, marks = self._values(), list[Tables](), list[str]()
        with ExitStack() as files:
            roles, film = [role for role in (CONFIDENCE, OBJECTS) if role in drafts], None
            spools = {role: files.enter_context(scratch_file(self._order.root)) for role in roles}
            if isinstance(stack, Video):
                film = files.enter_context(
                    filming(drafts[OVERLAYS], stack.rate, stack.pixel_aspect)
                )

            def planes() -> Iterator[np.ndarray]:
                slices = enumerate(self._model.inputs.prepare_slices(stack, str(self.source)))
                workers = min(cores(), MAX_WORKERS)
                results = map_in_threads(lambda at: self._result(*at[1], at[0]), slices, workers)
                for index, result in enumerate(track(results, self.source.name, len(stack))):
                    if film:
                        film(np.asarray(result.overlay(self._legend)))
                    elif index == len(stack) // 2:
                        self._write_picture(OVERLAYS, result.overlay(self._legend))
                    if CONFIDENCE in spools and result.levels is not None:
                        np.save(spools[CONFIDENCE], result.levels)
                    if result.objects:
                        np.save(spools[OBJECTS], self._in_16_bits(result.objects))
                    marks.append(result.unlike)
                    tables.extend(result.tables)
                    yield table[result.labels]

            write_stack(drafts[MASK], stack, labelled := planes(), colours)
            next(labelled, None)  # Ends the bar.
            for role, spool in spools.items():
                spool.seek(0)
                write_stack(drafts[role], stack, map(np.load, [spool] * len(stack)), None)
        self._write_tables(enumerate(tables))
        return usual_mark(marks)

    def _names(self, stem: PurePosixPath) -> dict[str, str]:
        kind, is_video = (
            self._order.kind,
            isinstance(self._model.inputs.stack_in(self.source), Video),
        )
        if kind not in ("png", "masks"):
            raise InputError(f"{self.source}: is a stack, which --format {kind} cannot hold.")
        names = {CONFIDENCE: f"{CONFIDENCE}/{stem}.tif"} if self._order.confidence else {}
        names |= {OBJECTS: f"{OBJECTS}/{stem}.tif"} if self._order.numbers_objects else {}
        names[OVERLAYS] = f"{OVERLAYS}/{stem}.{'mp4' if is_video else 'png'}"
        style = self._order.style
        mask = stem.with_name(mask_name(stem.name, style)) if style else None
        return names | {MASK: str(mask.with_suffix(".tif")) if mask else f"{stem}.tif"}

    def _values(self) -> tuple[np.ndarray, np.ndarray | None]:
        """What to write for each class and last for no-data, and the colours of those values."""
        if not self._order.style:
            return self._legend.table, self._legend.palette
        count, style = (
            len(self._legend.names),
            self._order.style.model_copy(update={"instances": False}),
        )
        labels = np.append(np.arange(count), -1 if style.void else 0)
        if (table := np.asarray(mask_picture(labels[None], style))[0]).ndim > 1:
            raise InputError(f"{self.source}: a stack of colours is not written. Use --format png.")
        return table, None if style.palette is None else np.array(style.palette)
