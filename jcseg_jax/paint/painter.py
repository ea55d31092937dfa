"""Answers the page's requests."""

import threading
from collections import deque
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import Field, NonNegativeInt, StrictInt

from jcseg_jax.data.masks.runs import Runs
from jcseg_jax.data.rasters.pixel_size import parse_pixel_size
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.errors import InputError
from jcseg_jax.interactive.sketch import TOO_FEW
from jcseg_jax.paint.answers import Given, Question
from jcseg_jax.paint.asking import next_questions, windows_around
from jcseg_jax.paint.coach import Coach
from jcseg_jax.paint.dispatch import Dispatcher, Reply, method
from jcseg_jax.paint.editing import Edit, Viewport, deletion_to_undo, visible
from jcseg_jax.paint.jobs import Job, Kind
from jcseg_jax.paint.objects import MOST_OBJECTS
from jcseg_jax.paint.outlining import Clicks, Outlining, Sight
from jcseg_jax.paint.pictures import Channels, Pictures, packed
from jcseg_jax.paint.slices import stacks_among
from jcseg_jax.paint.state import Colour, Offset, Source, State
from jcseg_jax.paint.status import downloads_in, status_of
from jcseg_jax.paint.trained import manifest_checksum
from jcseg_jax.paint.verifier import Verifier
from jcseg_jax.paint.verifying import Form
from jcseg_jax.paint.workspace import Snapshot, Workspace

if TYPE_CHECKING:  # They start JAX, which the page does not wait for.
    from jcseg_jax.interactive.learner import Learner
    from jcseg_jax.paint.predictor import Prediction, Predictor

Views = Annotated[list[Viewport], Field(max_length=2)]
Asked = Annotated[list[Question], Field(max_length=10_000)]
Few = Annotated[int, Field(ge=1, le=50)]
Points = Annotated[int, Field(ge=1, le=10_000)]
_KEPT_PREDICTIONS, _OVERVIEW_CELLS = 4, 2_200_000


class Painter(Dispatcher):
    def __init__(self, workspace: Workspace, learner: "Learner | None" = None) -> None:
        self.workspace, self._images = workspace, workspace.gallery.images
        self._pictures, self._coach = Pictures(self._images), Coach(workspace)
        self._outlining = Outlining(workspace, self._pictures)
        self._job: Job | None = None
        self._verifier, self._seen = Verifier(workspace), workspace.project.revision
        self._given: deque[tuple[int, int, Prediction | None]] = deque(maxlen=_KEPT_PREDICTIONS)
        super().__init__(workspace.thread, partial(self._start, learner))
        threading.Thread(target=workspace.copy_labels, daemon=True).start()

    def close(self) -> None:
        self._coach.close()
        if self._job:
            self._job.cancel()
        super().close()
        self.workspace.notes.close()
        self.workspace.gallery.checksums.save()
        self.workspace.project.close()

    def snapshot(self, index: int | None = None) -> Snapshot:
        return self.workspace.in_turn(self.workspace.snapshot, index)

    def predictor(self) -> "Predictor":
        return self.started.result()

    @method("photos")
    def first_image(self) -> Reply:
        return Reply({"image": self._pictures.first()})

    @method("photos")
    def image(self, image: StrictInt, channels: Channels = ()) -> Reply:
        facts = self._pictures.facts(self._images.checked(image))
        window = Window.whole((facts["height"], facts["width"]), _OVERVIEW_CELLS)
        self._coach.wake(image)
        facts |= {"window": window._asdict(), "key": self.workspace.gallery.key(image)}
        return Reply(facts, (self._pictures.photo(image, window, channels),))

    @method("photos")
    def photo(self, image: StrictInt, window: Viewport, channels: Channels = ()) -> Reply:
        return Reply({}, (self._pictures.photo(*self._sight(image, window, channels)),))

    @method("maps")
    def overview(self, image: StrictInt) -> Reply:
        facts, picture = self._pictures.overview(self._images.checked(image))
        return Reply(facts, (picture,))

    @method("thumbnails")
    def thumbnail(self, image: StrictInt) -> Reply:
        return Reply({}, (self._pictures.thumbnail(self._images.checked(image)),))

    @method("regions")
    def regions(self, image: StrictInt, window: Viewport, channels: Channels = ()) -> Reply:
        superpixels, parents = self._pictures.regions(*self._sight(image, window, channels))
        return Reply({"parents": parents}, (packed(superpixels),))

    @method("encoder")
    def encode_view(self, image: StrictInt, window: Viewport, channels: Channels = ()) -> Reply:
        """Once this has answered, `outline` is quick in that view."""
        self._outlining.encoded(self._sight(image, window, channels))
        return Reply({})

    @method("outlines")
    def outline(
        self, image: StrictInt, window: Viewport, clicks: Clicks, channels: Channels = ()
    ) -> Reply:
        return Reply(self._outlining.outline(self._sight(image, window, channels), clicks))

    @method("workspace")
    def open(self) -> Reply:
        project, can_apply = self.workspace.project, bool(self._images.files)
        facts = {"id": project.state.id, "folder": str(project.root), "can_apply": can_apply}
        images = {"titles": self.workspace.gallery.titles(), "stacks": stacks_among(self._images)}
        return Reply(facts | images | {"state": self._state()})

    @method("workspace")
    def locate(self, keys: list[str]) -> Reply:
        """Which images have the keys that an earlier page was given."""
        indices = map(self.workspace.gallery.index_of_key, keys)
        return Reply({"images": [None if at in self.workspace.undecided else at for at in indices]})

    @method("workspace")
    def state(self) -> Reply:
        return Reply(self._state())

    @method("workspace")
    def edit(
        self, image: StrictInt, edits: Annotated[list[Edit], Field(max_length=200)], windows: Views
    ) -> Reply:
        """Once the edits are saved, gives the mask in each window, and then its objects."""
        checked, workspace = self._windows(image, windows), self.workspace
        said: dict[str, Any] = {"refusals": [], "notices": []}
        if edits:
            self._coach.wake()
            editor = workspace.edit(image, edits, partial(self._shown, image))
            said = {"refusals": editor.refusals, "notices": editor.notices}
        history = workspace.history(image)
        runs = history.now.runs
        objects = history.now.mask.relabelled(visible(runs, workspace.project.state)).objects
        planes = [runs.within(window).clip(0).astype(np.uint8) for window in checked]
        # The page needs the numbers only to tell neighbours apart.
        bytes_of = objects.mapped(np.arange(MOST_OBJECTS + 1) % 255 + 1)
        planes += [bytes_of.within(window, False).clip(0).astype(np.uint8) for window in checked]
        can_undo = bool(history.before or deletion_to_undo(history, workspace.project.state))
        steps = {"can_undo": can_undo, "can_redo": bool(history.after)}
        facts = {"objects": len(objects.classes), "state": self._state()}
        return Reply(said | steps | facts, tuple(map(packed, planes)))

    @method("workspace")
    def settle_change(self, image: StrictInt, keep: bool) -> Reply:
        self.workspace.decide(image, keep)
        return self.state()

    @method("model")
    def predict(self, image: StrictInt, windows: Views, doubts: bool = False) -> Reply:
        """The labels in each window, and then the doubts. There are none before a model is."""
        checked, now = self._windows(image, windows), self.snapshot(image)
        prediction = self.predictor().predict(now, image)
        self._given.append((image, now.revision, prediction))
        kinds = [prediction.labels, prediction.doubts][: 1 + doubts] if prediction else []
        planes = tuple(packed(kind(window)) for kind in kinds for window in checked)
        return Reply({"revision": now.revision}, planes)

    @method("questions")
    def questions(self, count: Few, asked: Asked) -> Reply:
        return Reply({"questions": next_questions(self.workspace, self.predictor(), count, asked)})

    @method("photos")
    def surroundings(
        self, image: StrictInt, row: NonNegativeInt, column: NonNegativeInt, channels: Channels = ()
    ) -> Reply:
        self.workspace.gallery.check(self._images.checked(image))
        facts = self._pictures.facts(image)
        windows = windows_around(row, column, (facts["height"], facts["width"]))
        photos = tuple(self._pictures.photo(image, window, channels) for window in windows)
        size = {"height": facts["height"], "width": facts["width"]}
        return Reply(size | {"windows": [window._asdict() for window in windows]}, photos)

    @method("workspace")
    def answer(self, answers: Annotated[list[Given], Field(max_length=200)]) -> Reply:
        """A model learns those without a `check`."""
        refusals = self._verifier.answer([answer for answer in answers if answer.check])
        if taught := [answer for answer in answers if not answer.check]:
            self._coach.wake()
            refusals += self.workspace.answer(taught)
        return Reply({"refusals": refusals, "state": self._state()})

    @method("workspace")
    def answers(self, image: StrictInt) -> Reply:
        """The row, the column and the value of each, but for those of deleted classes."""
        deleted = {entry.value for entry in self.workspace.state().deleted}
        record = self.workspace.answered().get(image)
        given = [a for a in record.answers if a.value not in deleted] if record else []
        return Reply({"answers": [[a.row, a.column, a.value] for a in given]})

    @method("workspace")
    def draw_sample(self, count: Points, **choices: Any) -> Reply:
        form = Form(count=count, **choices)
        if form.pixel_size:
            parse_pixel_size(form.pixel_size)  # The form can then show what is wrong.
        return self._run("sample", keep=self._verifier.keep, form=form)

    @method("workspace")
    def choose_sample(self, number: StrictInt) -> Reply:
        self._verifier.choose(number)
        return self.state()

    @method("workspace")
    def checks(self, count: Few, asked: Asked) -> Reply:
        checks = [question.check for question in asked if question.check]
        return Reply({"questions": self._verifier.present().questions(count, checks)})

    @method("workspace")
    def more_points(self, count: Points) -> Reply:
        self._verifier.extend(count)
        return self.state()

    @method("workspace")
    def calibrate(self, undo: bool = False) -> Reply:
        return self._changed(self._verifier.calibrated(undo))

    @method("questions")
    def figures(self, within: float = 0.1, pair: tuple[int, int] = (0, 1)) -> Reply:
        from jcseg_jax.paint.surveying import figures_of

        return Reply(figures_of(self.workspace.in_turn(self._verifier.present), within, pair))

    @method("questions")
    def result(self, name: str) -> Reply:
        from jcseg_jax.paint.surveying import file_of

        return Reply({}, (file_of(self.workspace.in_turn(self._verifier.present), name),))

    @method("workspace")
    def add_class(self, name: str | None = None, at_check: bool = False) -> Reply:
        state = self.workspace.state()
        wanted = f"class {len(state.active) + 1}" if name is None else state.checked_name(name)
        state = state.with_class(wanted)
        if at_check:
            self._verifier.keep(self._verifier.present().met(state.classes[-1].value))
        return self._changed(state)

    @method("workspace")
    def change_class(
        self,
        value: StrictInt,
        name: str | None = None,
        colour: Colour | None = None,
        offset: Offset | None = None,
        deleted: bool | None = None,
        background: bool | None = None,
    ) -> Reply:
        state = self.workspace.state()
        offsets = state.class_of(value).offsets
        if deleted is not None:
            state = state.with_deleted(value, deleted)
        if name is not None:
            state = state.with_changed(value, name=state.checked_name(name, value))
        if colour is not None:
            state = state.with_changed(value, colour=colour)
        if offset is not None:
            state = state.with_changed(value, offsets=offsets | {state.source: offset})
        if background is not None and background != (state.background == value):
            state = state.changed(background=value if background else None)
        return self._changed(state)

    @method("workspace")
    def choose_model(self, source: Source) -> Reply:
        state = self.workspace.state()
        run = state.trained and self.workspace.project.root / state.trained.run
        if source == "trained" and not (run and manifest_checksum(run)):
            raise InputError("There is no trained model yet. Train one first.")
        return self._changed(state.changed(source=source))

    @method("workspace")
    def start_job(
        self,
        kind: Kind,
        split: bool | None = None,
        min_area: NonNegativeInt | None = None,
        pixel_size: str | None = None,
        outlined: bool = False,
        stack: Literal["volume", "slices"] | None = None,
    ) -> Reply:
        """The other arguments are for measuring. The `outlined` objects alone need no model."""
        if pixel_size is not None:
            parse_pixel_size(pixel_size)  # The form can then show what is wrong.
        options = {"split": split, "min_area": min_area, "pixel_size": pixel_size}
        options |= {"outlined": outlined, "stack": stack}
        return self._run(kind, **(options if kind == "measure" else {}))

    @method("workspace")
    def cancel_job(self) -> Reply:
        if self._job:
            self._job.cancel()
        return self.state()

    @method("photos")
    def table(self, name: Literal["images.csv", "objects.csv", "report.html"]) -> Reply:
        if not (path := downloads_in(self.workspace.project).get(name)):
            first = "Train" if name == "report.html" else "Measure"
            raise InputError(f"There is no {name} yet. {first} first.")
        return Reply({}, (path.read_bytes(),))

    def _run(self, kind: Kind | Literal["sample"], **options: Any) -> Reply:
        if self._job and self._job.thread.is_alive():
            raise InputError("A job is running. Wait for it, or cancel it.")

        def work(job: Job) -> str:
            predictor = self.predictor()
            from jcseg_jax.paint.tasks import Tasks

            return getattr(Tasks(self.workspace, predictor, job), kind)(**options)

        number = self._job.status["number"] + 1 if self._job else 1
        self._job = Job(kind, number, work, self.workspace.project.root)
        return self.state()

    def _start(self, learner: "Learner | None") -> "Predictor":
        from jcseg_jax.paint.predictor import Predictor

        self._coach.start(predictor := Predictor(self.workspace, learner))
        return predictor

    def _windows(self, image: int, views: list[Viewport]) -> list[Window]:
        shape = self._images.shape(self._images.checked(image))
        return [view.within(shape) for view in views]

    def _sight(self, image: int, view: Viewport, channels: Channels) -> Sight:
        return image, self._windows(image, [view])[0], tuple(channels)

    def _shown(self, index: int, revision: int | None) -> Runs:
        """The prediction that the page was given at that revision, or else the present one."""
        for image, given, prediction in list(self._given):
            if prediction and (image, given) == (index, revision):
                return prediction.mask()
        now = self.workspace.snapshot(index)
        if revision not in (None, now.revision):
            raise InputError("The prediction has changed meanwhile. Look at it, and accept again.")
        if not (prediction := self.predictor().predict(now, index)):
            raise InputError("There is no prediction to accept yet. Paint two classes first.")
        return prediction.mask()

    def _changed(self, state: State) -> Reply:
        self.workspace.change(state)
        self._coach.wake()
        return self.state()

    def _state(self) -> dict[str, Any]:
        workspace, coach, now = self.workspace, self._coach, self.workspace.snapshot()
        if now.revision != self._seen:
            self._seen = now.revision
            coach.wake(by_user=False)
        has_started = self.started.done() and not self.started.exception()
        status, job = status_of(workspace, now), self._job and self._job.status
        splits = has_started and self.predictor().splits if now.run else status["has_outlines"]
        is_mended = job and job.get("message") == TOO_FEW and now.can_fit
        return status | {
            "sample": self._verifier.summary(now),
            "splits": splits,
            "is_starting": not (has_started and self.predictor().learner.encodings.has_encoder),
            "is_busy": coach.is_busy,
            "suggestions": [s._asdict() for s in coach.suggestions if s.image not in now.labelled],
            "download": self._outlining.download,
            "job": None if is_mended else job,
            "notes": list(workspace.notes.texts),
        }
