"""Answers the page's requests. Each kind of work has a thread, so that none waits for another."""

import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import ConfigDict, Field, NonNegativeInt, StrictInt, validate_call

from jcseg_jax.data.masks.runs import Runs
from jcseg_jax.data.rasters.pixel_size import parse_pixel_size
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.errors import InputError, suggestion
from jcseg_jax.interactive.sketch import TOO_FEW
from jcseg_jax.paint.answers import Given, Question
from jcseg_jax.paint.asking import next_questions, windows_around
from jcseg_jax.paint.coach import Coach
from jcseg_jax.paint.editing import Edit, Viewport, deletion_to_undo, visible
from jcseg_jax.paint.jobs import Job, Kind
from jcseg_jax.paint.messages import Fault, explained
from jcseg_jax.paint.objects import MOST_OBJECTS
from jcseg_jax.paint.outlining import Clicks, Outlining, Sight
from jcseg_jax.paint.pictures import Channels, Pictures, packed
from jcseg_jax.paint.state import Colour, Offset, Source, State
from jcseg_jax.paint.status import downloads_in, status_of
from jcseg_jax.paint.trained import checksum_of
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
_KEPT_PREDICTIONS, _RETRY_SECONDS, _OVERVIEW_CELLS = 4, 5, 2_200_000
_METHODS: dict[str, tuple[str, Callable[..., "Reply"]]] = {}


class Reply(NamedTuple):
    values: dict[str, Any]
    buffers: tuple[bytes, ...] = ()


def method(lane: str) -> Callable[[Callable[..., Reply]], Callable[..., Reply]]:
    """Lets the page call it in that lane's thread, with arguments that fit their annotations."""

    def register(function: Callable[..., Reply]) -> Callable[..., Reply]:
        checked = validate_call(config=ConfigDict(allow_inf_nan=False))(function)
        _METHODS[function.__name__] = lane, checked
        return function

    return register


class Painter:
    def __init__(self, workspace: Workspace, learner: "Learner | None" = None) -> None:
        self.workspace, self._images = workspace, workspace.gallery.images
        self._pictures, self._coach = Pictures(self._images), Coach(workspace)
        self._outlining = Outlining(workspace, self._pictures)
        lanes = {lane for lane, _ in _METHODS.values()}
        self._lanes = {lane: ThreadPoolExecutor(1, f"jcseg-{lane}") for lane in lanes}
        self._lanes["workspace"] = workspace.thread
        self._job: Job | None = None
        self._verifier = Verifier(workspace)
        self._given: deque[tuple[int, int, Prediction | None]] = deque(maxlen=_KEPT_PREDICTIONS)
        self._seen, self._is_closed = workspace.project.revision, False
        self._predictor = self._lanes["model"].submit(self._start, learner)
        threading.Thread(target=self._import, daemon=True).start()

    def call(self, method: Any, arguments: Any) -> Future[tuple[dict[str, Any], tuple[bytes, ...]]]:
        """Gives `result` or `error`, and any buffers."""
        lane, function = _METHODS.get(str(method), ("photos", None))

        def answer() -> tuple[dict[str, Any], tuple[bytes, ...]]:
            try:
                if not function:
                    advice = suggestion(str(method)[:40], _METHODS)
                    raise InputError(f"There is no method {method!r:.40}. {advice}")
                if not isinstance(arguments, dict):
                    raise InputError("The request is malformed. Its `arguments` are no object.")
                values, buffers = function(self, **arguments)
                return {"result": values}, buffers
            except Exception as error:
                # Closing waits for edits alone. Other work loses its threads, which is no fault.
                is_cut_off = self._is_closed and lane != "workspace"
                fault = Fault("internal", "The painter has stopped.") if is_cut_off else None
                return {"error": (fault or explained(error))._asdict()}, ()

        return self._lanes[lane].submit(answer)

    def close(self) -> None:
        """Edits that have arrived are saved first."""
        self._is_closed = True
        self._coach.close()
        if self._job:
            self._job.cancel()
        for name, lane in self._lanes.items():
            lane.shutdown(wait=name == "workspace", cancel_futures=name != "workspace")
        self.workspace.notes.close()
        self.workspace.gallery.checksums.save()
        self.workspace.project.close()

    def snapshot(self, index: int | None = None) -> Snapshot:
        return self.workspace.in_turn(self.workspace.snapshot, index)

    def predictor(self) -> "Predictor":
        return self._predictor.result()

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
        self._await_imports()
        superpixels, parents = self._pictures.regions(*self._sight(image, window, channels))
        return Reply({"parents": parents}, (packed(superpixels),))

    @method("encoder")
    def encode_view(self, image: StrictInt, window: Viewport, channels: Channels = ()) -> Reply:
        """Once this has answered, `outline` is quick in that view."""
        self._await_imports()
        self._outlining.encoded(self._sight(image, window, channels))
        return Reply({})

    @method("outlines")
    def outline(
        self, image: StrictInt, window: Viewport, clicks: Clicks, channels: Channels = ()
    ) -> Reply:
        self._await_imports()
        return Reply(self._outlining.outline(self._sight(image, window, channels), clicks))

    @method("workspace")
    def open(self) -> Reply:
        project, can_apply = self.workspace.project, bool(self._images.files)
        facts = {"id": project.state.id, "folder": str(project.root), "can_apply": can_apply}
        return Reply(facts | {"titles": self.workspace.gallery.titles(), "state": self._state()})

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
        steps = {
            "can_undo": can_undo,
            "can_redo": bool(history.after),
            "objects": len(objects.classes),
        }
        return Reply(said | steps | {"state": self._state()}, tuple(map(packed, planes)))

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
    def draw_sample(
        self,
        count: Points,
        groups: str | None = None,
        field: str = "name",
        pixel_size: str | None = None,
    ) -> Reply:
        if pixel_size:
            parse_pixel_size(pixel_size)  # The form can then show what is wrong.
        form = Form(count=count, groups=groups, field=field, pixel_size=pixel_size)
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
        self._await_imports()
        from jcseg_jax.paint.surveying import figures_of

        return Reply(figures_of(self.workspace.in_turn(self._verifier.present), within, pair))

    @method("questions")
    def result(self, name: str) -> Reply:
        self._await_imports()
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
        if source == "trained" and not (run and checksum_of(run)):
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
    ) -> Reply:
        """The other arguments are for measuring. The `outlined` objects alone need no model."""
        if pixel_size is not None:
            parse_pixel_size(pixel_size)  # The form can then show what is wrong.
        options = {"split": split, "min_area": min_area, "pixel_size": pixel_size}
        options["outlined"] = outlined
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

    def _import(self) -> None:
        """Requests take turns with it, and an image that is shown is copied at once."""
        importer, notes = self.workspace.importer, self.workspace.notes
        while importer.waiting:
            try:
                self.workspace.in_turn(importer.go_on)
                notes.withdraw("copying")
            except OSError as error:
                cause = explained(error).message
                notes.warn("copying", f"The folder's labels cannot be copied. {cause}")
                time.sleep(_RETRY_SECONDS)
            except RuntimeError:
                return  # The painter has closed.

    def _windows(self, image: int, views: list[Viewport]) -> list[Window]:
        shape = self._images.shape(self._images.checked(image))
        return [view.within(shape) for view in views]

    def _sight(self, image: int, view: Viewport, channels: Channels) -> Sight:
        return image, self._windows(image, [view])[0], tuple(channels)

    def _await_imports(self) -> None:
        """Two threads must not import the same packages at once."""
        self._predictor.exception()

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
        has_started = self._predictor.done() and not self._predictor.exception()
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
