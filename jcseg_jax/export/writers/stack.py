"""The results for a stack or a video, slice by slice."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import PurePosixPath

import numpy as np

from jcseg_jax.data.colours import palette
from jcseg_jax.data.masks.writing import mask_name, mask_picture
from jcseg_jax.data.rasters.video import Video
from jcseg_jax.errors import InputError
from jcseg_jax.export import geotiff
from jcseg_jax.export.destinations import CONFIDENCE, OBJECTS, OVERLAYS
from jcseg_jax.export.stacks import filming, write_stack
from jcseg_jax.export.tables import Tables
from jcseg_jax.export.writers.order import LEVELS, MAX_WORKERS, RASTER, Written
from jcseg_jax.export.writers.picture import Writer
from jcseg_jax.runtime.progress import track
from jcseg_jax.runtime.threads import cores, map_in_threads
from jcseg_jax.store.atomic import scratch_file


class StackWriter(Writer):
    is_large = True

    def write(self) -> Written:
        stack, model, folder = self._model._stack_in(self.source), self._model, self._folder
        assert stack
        (table, colours), tables = self._values(), list[Tables]()
        with ExitStack() as files:
            roles, film = [role for role in (LEVELS, OBJECTS) if role in self.paths], None
            spools = {role: files.enter_context(scratch_file(folder.root)) for role in roles}
            if isinstance(stack, Video):
                draft = files.enter_context(folder.drafting(self.paths[OVERLAYS]))
                film = files.enter_context(filming(draft, stack.rate))

            def planes() -> Iterator[np.ndarray]:
                slices, workers = model._slices(stack, str(self.source)), min(cores(), MAX_WORKERS)
                results = map_in_threads(lambda pair: self._result(*pair), slices, workers)
                for index, one in enumerate(track(results, self.source.name, len(stack))):
                    if film:
                        film(np.asarray(one.overlay()))
                    elif index == len(stack) // 2:
                        self._write_picture(OVERLAYS, one.overlay())
                    if LEVELS in spools and one.levels is not None:
                        np.save(spools[LEVELS], one.levels)
                    if one.objects:
                        np.save(spools[OBJECTS], self._in_16_bits(one.objects))
                    tables.extend(one.tables)
                    yield table[one.labels]

            with folder.drafting(self.paths[RASTER]) as draft:
                write_stack(draft, stack, labelled := planes(), colours)
                next(labelled, None)  # Ends the bar.
            for role, spool in spools.items():
                spool.seek(0)
                with folder.drafting(self.paths[role]) as draft:
                    write_stack(draft, stack, map(np.load, [spool] * len(stack)), None)
        return Written(tables)

    def _names(self, stem: PurePosixPath) -> dict[str, str]:
        kind, is_video = self._order.kind, isinstance(self._model._stack_in(self.source), Video)
        if kind not in ("png", "masks"):
            raise InputError(f"{self.source}: is a stack, which --format {kind} cannot hold.")
        names = {LEVELS: f"{CONFIDENCE}/{stem}.tif"} if self._order.confidence else {}
        names |= {OBJECTS: f"{OBJECTS}/{stem}.tif"} if self._order.numbers_objects else {}
        names[OVERLAYS] = f"{OVERLAYS}/{stem}.{'mp4' if is_video else 'png'}"
        mask = stem.with_name(mask_name(stem.name, self._style)) if kind == "masks" else None
        return names | {RASTER: str(mask.with_suffix(".tif")) if mask else f"{stem}.tif"}

    def _values(self) -> tuple[np.ndarray, np.ndarray | None]:
        """What to write for each class and last for no-data, and the colours of those values."""
        count = len(self._model.classes)
        if self._order.kind != "masks":
            return np.append(np.arange(count), -1).astype(geotiff.label_type(count)), palette(count)
        style = self._style.model_copy(update={"instances": False})
        labels = np.append(np.arange(count), -1 if style.void else 0)
        if (table := np.asarray(mask_picture(labels[None], style))[0]).ndim > 1:
            raise InputError(f"{self.source}: a stack of colours is not written. Use --format png.")
        return table, None if style.palette is None else np.array(style.palette)
