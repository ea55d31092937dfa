"""The page's edits, and what they do to a mask's history. Undo also reaches deleted classes.

Coordinates are in the image's pixels, along their edges.
"""

import math
from collections.abc import Callable, Sequence
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, NonNegativeInt

from jcseg_jax.config.base import Settings
from jcseg_jax.config.limits import MAX_PIXELS
from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.masks.runs import Runs
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.data.shapes import spans
from jcseg_jax.data.shapes.spans import Size, Spans
from jcseg_jax.errors import InputError
from jcseg_jax.paint.masks import History, Step
from jcseg_jax.paint.objects import Mask
from jcseg_jax.paint.pieces import Pixel
from jcseg_jax.paint.state import MAX_VALUE, PaintClass, State

MAX_POINTS, MAX_CELLS = 50_000, 9_000_000
_EDGE_SHARE = 1 / 256  # SAM's outline may end one of its cells before the view does.
_AROUND = "The background goes around objects. A right click removes one."
_NOTHING_NEW = "That outline holds only objects that you have. Turn the wheel, or drag a box."
_CUT_OFF = (
    "This goes on beyond the view, so it is labelled but not counted. Zoom out, and click again."
)
Coordinate = Annotated[float, Field(ge=-MAX_PIXELS, le=MAX_PIXELS)]
Point = tuple[Coordinate, Coordinate]
Points = Annotated[list[Point], Field(min_length=1, max_length=MAX_POINTS)]


class Viewport(Settings):
    """A `Window` that the page asks for."""

    top: NonNegativeInt
    left: NonNegativeInt
    rows: int = Field(ge=1)
    columns: int = Field(ge=1)
    step: int = Field(ge=1, le=MAX_PIXELS)

    def within(self, shape: Size) -> Window:
        last = self.top + (self.rows - 1) * self.step, self.left + (self.columns - 1) * self.step
        if last[0] >= shape[0] or last[1] >= shape[1] or self.rows * self.columns > MAX_CELLS:
            raise InputError(f"A window must lie in its image, with {MAX_CELLS:,} cells at most.")
        return Window(**self.model_dump())


class _Edit(Settings):
    id: str = Field(max_length=64)  # One that is sent again is applied once.
    time: float = 0  # when it was made, by the browser's clock, in seconds since 1970
    kept: bool = False  # by the browser, from an earlier page


class Drawing(_Edit):
    value: int = Field(ge=0, le=MAX_VALUE)  # 0 erases


class Brush(Drawing):
    kind: Literal["brush"]
    points: Points
    width: float = Field(ge=1, le=20_000)

    def covered(self, shape: Size) -> Spans:
        return spans.brushed(np.array(self.points), self.width, shape)


class Shape(Drawing):
    replaces: str | None = None  # the id of the last step's shape, which this one corrects


class Polygon(Shape):
    kind: Literal["polygon"]
    points: Points

    def covered(self, shape: Size) -> Spans:
        return spans.polygon(np.array(self.points), shape)


class Region(Shape):
    kind: Literal["object", "region"]  # A browser may keep the second from an earlier release.
    window: Viewport
    runs: list[NonNegativeInt] = Field(min_length=1)  # of cells outside and inside, in turn
    aims: list[Point] = Field(default=[], max_length=101)  # the box's middle, and the clicks inside
    view: Viewport | None = None  # that it was found in

    def covered(self, shape: Size) -> Spans:
        window = self.window.within(shape)
        return spans.of_cells(spans.alternating(self.runs, window.shape), window, shape)


class Removal(_Edit):
    kind: Literal["remove"]
    point: Point  # in the object


class Command(_Edit):
    kind: Literal["undo", "redo", "clear"]


class Accept(_Edit):
    kind: Literal["accept"]
    revision: int | None = None  # of the prediction that is shown; by default the latest
    values: list[int] | None = None  # of the classes that are shown; by default all


Edit = Annotated[Brush | Polygon | Region | Removal | Command | Accept, Field(discriminator="kind")]


class Editor:
    """`predicted` gives the prediction that the page showed at a revision."""

    def __init__(
        self, history: History, state: State, predicted: Callable[[int | None], Runs]
    ) -> None:
        self.history, self.state, self._predicted = history, state, predicted
        self.refusals: list[str] = []
        self.notices: list[str] = []

    def apply(self, edits: Sequence[Edit], missing: Runs | None) -> None:
        """Each edit once. Nothing is painted where the image is `missing`."""
        edits = [edit for edit in edits if edit.id not in self.history.applied]
        if late := [edit for edit in edits if edit.kept and edit.time < self.history.edited]:
            self._put_under(late, missing)
        for edit in edits:
            if edit not in late:
                self._try(edit, missing)
            self.history = self.history.having(edit.id, edit.time)

    def _put_under(self, edits: Sequence[Edit], missing: Runs | None) -> None:
        """Edits that a browser has kept while the mask moved on act only on each other."""
        mask, state = self.history.now.mask, self.state.changed(classes=self.state.active)
        apart = Editor(History(Step(Mask.empty(mask.runs.shape))), state, self._predicted)
        for edit in edits:
            apart._try(edit, missing)
        self.history = self.history.then(mask.over(apart.history.now.mask))
        self.notices.append("Unsaved edits from earlier now lie under what was painted since.")

    def _try(self, edit: Edit, missing: Runs | None) -> None:
        try:
            if isinstance(edit, Accept):
                self._accept(edit)
            elif isinstance(edit, Removal):
                self.history = self.history.then(
                    self.history.now.mask.without_object(*_pixel(edit.point))
                )
            elif not isinstance(edit, Command):
                self._draw(edit, missing)
            elif edit.kind == "clear":
                self.history = self.history.then(Mask.empty(self.history.now.runs.shape), False)
            elif edit.kind == "undo":
                self._undo(edit)
            else:
                self._redo()
        except InputError as error:
            self.refusals.append(str(error))
        except ValueError as error:
            self.refusals.append(f"The {edit.kind} is left out: {error}.")

    def _draw(self, edit: Brush | Polygon | Region, missing: Runs | None) -> None:
        now, before, depth = self.history.now, self.history.before, 1
        mask, value = now.mask, self.state.class_of(edit.value).value if edit.value else VOID
        if isinstance(edit, Shape) and edit.replaces:
            if now.shape != edit.replaces or now.depth > len(before):
                raise InputError(f"The {edit.kind} cannot be changed any more. Draw it again.")
            mask, depth = before[-now.depth].mask, now.depth + 1
        if edit.kind == "object":
            mask = self._outlined(mask, edit, value)
        else:
            begun_at = _pixel(edit.points[0]) if isinstance(edit, Brush) else None
            mask = mask.painted(edit.covered(mask.runs.shape), value, begun_at)
        self.history = history = self.history.then(mask.relabelled(mask.runs.without(missing)))
        if isinstance(edit, Shape):
            self.history = history._replace(now=history.now._replace(shape=edit.id, depth=depth))

    def _outlined(self, mask: Mask, edit: Region, value: int) -> Mask:
        shape, aims = mask.runs.shape, list(map(_pixel, edit.aims))
        outline = Runs.empty(shape).painted(edit.covered(shape), 0)
        # The objects of deleted classes cannot be seen, so they must not be in the way.
        hidden = mask.relabelled(only(mask.runs, [entry.value for entry in self.state.deleted]))
        mask = mask.relabelled(visible(mask.runs, self.state))
        is_object = value not in (VOID, self.state.background)
        if value == self.state.background:
            if any(mask.objects.at(*aim) != VOID for aim in aims):
                self.notices.append(_AROUND)
            aims = []
        if is_object and edit.view and is_cut_off(outline.extent(), edit.view.within(shape), shape):
            self.notices.append(_CUT_OFF)
            aims, is_object = [], False
        if (outlined := mask.outlined(outline, value, aims, is_object)) is mask:
            self.notices.append(_NOTHING_NEW)
        return outlined.over(hidden)

    def _accept(self, edit: Accept) -> None:
        if edit.kept:
            raise InputError("The prediction that you accepted earlier is gone. Accept it again.")
        shown = self._predicted(edit.revision)
        shown = shown if edit.values is None else only(shown, edit.values)
        mask = self.history.now.mask
        filled = visible(mask.runs, self.state).over(shown)
        self.history = self.history.then(mask.relabelled(filled), accepted=True)

    def _undo(self, edit: Command) -> None:
        history = self.history
        if deleted := deletion_to_undo(history, self.state):
            self.state = self.state.with_deleted(deleted.value, False)
            redo = history.now._replace(deletes=deleted.value)
            self.history = history._replace(after=(*history.after, redo))
            self.notices.append(f"Restored the class “{deleted.name}”.")
        elif edit.kept and not history.before:
            raise InputError("An Undo from before the painter stopped has nothing left to undo.")
        else:
            self.history = history.undone()

    def _redo(self) -> None:
        history = self.history
        if history.after and (value := history.after[-1].deletes):
            self.state = self.state.with_deleted(value, True)
            self.history = history._replace(after=history.after[:-1])
            self.notices.append(f"Deleted the class “{self.state.class_of(value).name}” again.")
        else:
            self.history = history.redone()


def is_cut_off(extent: Window, view: Window, shape: Size) -> bool:
    """Whether it reaches a side of the view beyond which the image goes on."""
    down, across = (view.step * math.ceil(_EDGE_SHARE * cells) for cells in view.shape)
    near = extent.widened(down, across, shape)
    return all(extent.shape) and near.overlap(view) != near


def _pixel(point: tuple[float, float]) -> Pixel:
    return math.floor(point[1]), math.floor(point[0])


def deletion_to_undo(history: History, state: State) -> PaintClass | None:
    """The class that was deleted last, if that came after the image's last step."""
    return next((last for last in state.deleted[-1:] if last.deleted_at > history.now.time), None)


def only(runs: Runs, values: Sequence[int]) -> Runs:
    wanted = set(values)
    return runs.mapped([value if value in wanted else VOID for value in range(MAX_VALUE + 1)])


def visible(runs: Runs, state: State) -> Runs:
    """Without the deleted classes."""
    return only(runs, [entry.value for entry in state.active])
