"""SAM's outlines in what the page has in view. Only the last two views are kept."""

from functools import lru_cache
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import Field, PositiveFloat

from jcseg_jax.config.base import Settings
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.errors import InputError
from jcseg_jax.paint.editing import Point
from jcseg_jax.paint.pictures import Channel, Pictures
from jcseg_jax.paint.workspace import Workspace
from jcseg_jax.runtime.progress import Event, listening
from jcseg_jax.store.cache import default_directory

if TYPE_CHECKING:  # It starts JAX.
    from jcseg_jax.backbones.sam.outliner import Outliner, Outlines, View

Sight = tuple[int, Window, tuple[Channel, ...]]  # an image, a part of it, and its contrast
_ALIKE = 0.9  # the IoU above which two alternatives are one


class Clicks(Settings):
    """What the user has said of one object, in the coordinates of an edit."""

    inside: Annotated[tuple[Point, ...], Field(max_length=100)] = ()
    outside: Annotated[tuple[Point, ...], Field(max_length=100)] = ()
    box: tuple[Point, Point] | None = None  # two opposite corners
    size: PositiveFloat | None = None  # the area that the wheel has chosen, in the image's pixels
    before: "Clicks | None" = None  # of the outline that the latest click corrects


class Outlining:
    def __init__(self, workspace: Workspace, pictures: Pictures) -> None:
        self.download: dict[str, int] | None = None  # its bytes, while SAM is being fetched
        self._workspace, self._pictures = workspace, pictures
        # The object that is being corrected may lie in the view before the present one.
        self.encoded, self._alternatives = lru_cache(2)(self._encode), lru_cache(1)(self._ask)

    def outline(self, sight: Sight, clicks: Clicks) -> dict[str, Any]:
        """The best alternative, or the one that is nearest to the size; and all their areas."""
        if not (clicks.inside or clicks.box):
            raise InputError("An outline needs a click in its object, or a box.")
        outlines, sizes = self._alternatives(sight, clicks.model_copy(update={"size": None}))
        size = clicks.size
        rank = min(sizes, key=lambda rank: abs(np.log(sizes[rank] / size)) if size else rank)
        # Enlarging all of the view would take longer than the network.
        cells = np.argwhere(outlines.coarse[rank] > 0)
        cells = cells if len(cells) else np.zeros((1, 2))
        scale = np.divide(outlines.shape, outlines.coarse.shape[1:])
        first = ((cells.min(axis=0) - 1) * scale).clip(0).astype(int)
        last = np.minimum(np.ceil((cells.max(axis=0) + 2) * scale), outlines.shape).astype(int)
        is_inside, view = outlines.logits(rank, [*first, *last]) > 0, sight[1]
        top, left = (view[:2] + first * view.step).tolist()
        changes = np.flatnonzero(np.diff(is_inside.ravel(), prepend=False))
        return {
            "window": Window(top, left, *is_inside.shape, view.step)._asdict(),
            "runs": np.diff(changes, prepend=0, append=is_inside.size).tolist(),
            "size": sizes[rank],
            "sizes": sorted(sizes.values()),
        }

    def _ask(self, sight: Sight, clicks: Clicks) -> tuple["Outlines", dict[int, float]]:
        """And the area, in the image's pixels, of each rank that is not empty or like a better."""
        from jcseg_jax.backbones.sam.outliner import Prompt

        view, window = self.encoded(sight), sight[1]

        def cells(points: tuple[Point, ...]) -> np.ndarray:
            places = (np.reshape(points, (-1, 2))[:, ::-1] - window[:2]) / window.step
            return places.clip(0, window.shape)

        box = tuple(np.sort(cells(clicks.box), axis=0).ravel()) if clicks.box else None
        inside, outside = ((cells(at) - 0.5).tolist() for at in (clicks.inside, clicks.outside))
        outlines = self._outliner().outline(view, Prompt(inside, outside, box))
        masks, sizes = outlines.coarse > 0, dict[int, float]()
        for rank, mask in enumerate(masks):
            overlaps = (np.sum(mask & masks[r]) > _ALIKE * np.sum(mask | masks[r]) for r in sizes)
            if mask.any() and not any(overlaps):
                sizes[rank] = float(mask.mean() * np.prod(window.shape) * window.step**2)
        return outlines, sizes or {0: 1.0}

    def _encode(self, sight: Sight) -> "View":
        from jcseg_jax.backbones.sam.outliner import Prompt
        from jcseg_jax.runtime.compiler import keeping_compilations

        picture, outliner = self._pictures.stretched(*sight), self._fetched()
        with keeping_compilations(self._workspace.sketch.config.cache or default_directory()):
            view = outliner.encode(picture)
            outliner.outline(view, Prompt([(0, 0)]))  # The pointer is not to wait for a compiler.
        return view

    def _fetched(self) -> "Outliner":
        def watch(event: Event) -> None:
            self.download = {"done": event.step, "total": event.total or event.step}

        try:
            with listening(watch):
                outliner = self._outliner()
        except InputError as error:
            self._workspace.notes.warn("outliner", f"The Object tool's outlines are rough. {error}")
            raise
        finally:
            self.download = None
        self._workspace.notes.withdraw("outliner")
        return outliner

    def _outliner(self) -> "Outliner":
        from jcseg_jax.backbones.sam.outliner import Outliner

        return Outliner.load(self._workspace.sketch.config.features.weights)
