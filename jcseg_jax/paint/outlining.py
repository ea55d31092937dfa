"""SAM's outlines in what the page has in view. Only the last two views are kept."""

from functools import lru_cache
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import Field, PositiveFloat

from jcseg_jax.config.base import Settings
from jcseg_jax.data.masks.runs import Runs
from jcseg_jax.data.rasters.window import Size, Window
from jcseg_jax.data.shapes.spans import of_cells
from jcseg_jax.errors import InputError
from jcseg_jax.paint.editing import Point, is_cut_off
from jcseg_jax.paint.pictures import Channel, Pictures
from jcseg_jax.paint.workspace import Workspace
from jcseg_jax.runtime.progress import Event, listening

if TYPE_CHECKING:  # It starts JAX.
    from jcseg_jax.backbones.sam.outliner import Outliner, Outlines, View

Sight = tuple[int, Window, tuple[Channel, ...]]  # an image, a part of it, and its contrast
# The quality that an outline loses for each factor of e in size. Insisting on the size did worse.
_UNUSUAL = 0.2
_WIDER_CELLS = 2_200_000


class Clicks(Settings):
    """What the user has said of one object, in the coordinates of an edit."""

    inside: Annotated[tuple[Point, ...], Field(max_length=100)] = ()
    outside: Annotated[tuple[Point, ...], Field(max_length=100)] = ()
    box: tuple[Point, Point] | None = None  # two opposite corners
    size: PositiveFloat | None = None  # the area that the wheel has chosen, in the image's pixels
    usual: PositiveFloat | None = None  # that of the class's last object
    before: "Clicks | None" = None  # of the outline that the latest click corrects


class Outlining:
    def __init__(self, workspace: Workspace, pictures: Pictures) -> None:
        self.download: dict[str, int] | None = None  # its bytes, while SAM is being fetched
        self._workspace, self._pictures = workspace, pictures
        # The object that is being corrected may lie in the view before the present one.
        self.encoded, self._alternatives = lru_cache(2)(self._encode), lru_cache(4)(self._ask)

    def outline(self, sight: Sight, clicks: Clicks) -> dict[str, Any]:
        """The chosen alternative, as an edit has it; and the areas of all.

        If the view cuts it off, there is also a `wider` one to ask in.
        """
        (outlines, rank), view = self._chosen(sight, clicks), sight[1]
        # Enlarging all of the view would take longer than the network.
        part = outlines.extent(rank)
        part = part if all(part.shape) else Window(0, 0, 1, 1)
        is_inside = outlines.logits(rank, (part.top, part.left, part.bottom, part.right)) > 0
        changes = np.flatnonzero(np.diff(is_inside.ravel(), prepend=False))
        top, left = view.top + part.top * view.step, view.left + part.left * view.step
        sizes = _sizes(outlines, view).tolist()
        window = Window(top, left, *part.shape, view.step)
        shape = self._workspace.gallery.images.shape(sight[0])
        extent = Runs.empty(shape).painted(of_cells(is_inside, window, shape), 0).extent()
        return {
            "window": window._asdict(),
            "wider": _wider(view, shape)._asdict() if is_cut_off(extent, view, shape) else None,
            "runs": np.diff(changes, prepend=0, append=is_inside.size).tolist(),
            "size": sizes[rank],
            "sizes": sorted(sizes),
        }

    def _chosen(self, sight: Sight, clicks: Clicks) -> tuple["Outlines", int]:
        """The one that is nearest to the chosen size, or else a good one of the usual size."""
        outlines = self._alternatives(sight, clicks.changed(size=None, usual=None))
        if not (wanted := clicks.size or clicks.usual):
            return outlines, 0
        gaps = np.abs(np.log(_sizes(outlines, sight[1]) / wanted))
        return outlines, int(np.argmin(gaps if clicks.size else _UNUSUAL * gaps - outlines.quality))

    def _ask(self, sight: Sight, clicks: Clicks) -> "Outlines":
        from jcseg_jax.backbones.sam.outliner import Prompt

        if not (clicks.inside or clicks.box):
            raise InputError("An outline needs a click in its object, or a box.")
        view, window, earlier = self.encoded(sight), sight[1], None
        if clicks.before:
            outlines, rank = self._chosen(sight, clicks.before)
            earlier = outlines.coarse[rank]

        def cells(points: tuple[Point, ...]) -> np.ndarray:
            places = (np.reshape(points, (-1, 2))[:, ::-1] - window[:2]) / window.step
            return places.clip(0, window.shape)

        box = tuple(np.sort(cells(clicks.box), axis=0).ravel()) if clicks.box else None
        inside, outside = ((cells(at) - 0.5).tolist() for at in (clicks.inside, clicks.outside))
        return self._outliner().outline(view, Prompt(inside, outside, box, earlier))

    def _encode(self, sight: Sight) -> "View":
        from jcseg_jax.backbones.sam.outliner import Prompt
        from jcseg_jax.runtime.compiler import keeping_compilations

        picture, outliner = self._pictures.colours(*sight), self._fetched()
        with keeping_compilations(self._workspace.sketch.config.cache_root):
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


def _wider(view: Window, shape: Size) -> Window:
    """Twice as wide and high. It is the same for all sides, so that it is encoded once."""
    down, across = (cells * view.step // 2 for cells in view.shape)
    return view.widened(down, across, shape, _WIDER_CELLS)


def _sizes(outlines: "Outlines", view: Window) -> np.ndarray:
    """In the image's pixels."""
    shares = [np.count_nonzero(logits > 0) / logits.size for logits in outlines.coarse]
    return np.multiply(shares, view.rows * view.columns * view.step**2).clip(1)
