"""Chooses the next questions, and cuts out the pictures in which a question's pixel is shown."""

from collections.abc import Sequence
from contextlib import suppress
from math import ceil, prod, sqrt
from typing import TYPE_CHECKING, Any

from jcseg_jax.data.answers import Place
from jcseg_jax.data.rasters.window import Size, Window
from jcseg_jax.errors import InputError
from jcseg_jax.paint.answers import Question
from jcseg_jax.paint.workspace import Workspace

if TYPE_CHECKING:  # It starts JAX.
    from jcseg_jax.paint.predictor import Predictor

_WIDE_SIDE, _WIDE_CELLS, _CLOSE_SIDE = 1024, 500_000, 385
# Each image that is encoded delays the batch by about a second.
_QUESTIONS_PER_NEW_IMAGE = 4


def next_questions(
    workspace: Workspace, predictor: "Predictor", count: int, asked: Sequence[Question]
) -> list[dict[str, Any]]:
    """From the model as all answers so far have taught it. It keeps away from those `asked`."""
    most_new = ceil(count / _QUESTIONS_PER_NEW_IMAGE)
    for saved in workspace.in_turn(workspace.snapshot).to_recall[:most_new]:
        predictor.recall(saved)
    now, gallery = workspace.in_turn(workspace.snapshot), workspace.gallery
    taken, barred = [Place(q.image, q.row, q.column) for q in asked], set(now.undecided)
    for index, record in gallery.by_index(now.state.records).items():
        places = (Place(index, answer.row, answer.column) for answer in record.answers)
        taken += [place for place in places if place not in now.painting.answers]
        barred |= {index} if record.test else set()
    questions = []
    for place in predictor.learner.questions(now.painting, count, taken, most_new, barred):
        with suppress(InputError):  # Its file has been replaced.
            questions.append(place._asdict() | {"key": gallery.key(place.image)})
    return questions


def windows_around(row: int, column: int, shape: Size) -> list[Window]:
    """The pixel's surroundings, and unless those show every pixel, a closer window that does."""
    if row >= shape[0] or column >= shape[1]:
        raise InputError(f"The image has no pixel in row {row} and column {column}.")

    def around(side: int) -> Window:
        rows, columns = min(side, shape[0]), min(side, shape[1])
        top = min(max(row - rows // 2, 0), shape[0] - rows)
        return Window(top, min(max(column - columns // 2, 0), shape[1] - columns), rows, columns)

    wide = around(max(_WIDE_SIDE, max(shape) // 2))
    if (step := ceil(sqrt(prod(wide.shape) / _WIDE_CELLS))) == 1:
        return [wide]
    coarse = wide._replace(
        rows=ceil(wide.rows / step), columns=ceil(wide.columns / step), step=step
    )
    return [coarse, around(_CLOSE_SIDE)]
