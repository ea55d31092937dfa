"""Answers to "what is this pixel?". An image's record holds those that the model learns."""

from collections.abc import Iterable
from typing import Annotated

from pydantic import Field, NonNegativeInt, StrictInt

from jcseg_jax.config.base import Settings
from jcseg_jax.paint.gallery import Gallery
from jcseg_jax.paint.masks import Masks
from jcseg_jax.paint.project import Project
from jcseg_jax.paint.state import MAX_VALUE, SavedAnswer


class Check(Settings):
    """Which look at which point of a sample a question is."""

    sample: int
    point: NonNegativeInt
    look: int = Field(ge=0, le=2)


class Question(Settings):
    image: StrictInt
    row: NonNegativeInt
    column: NonNegativeInt
    check: Check | None = None  # Its answer then goes to the sample, and no model learns it.


class Given(Question):
    value: int | None = Field(ge=0, le=MAX_VALUE)  # 0 is "cannot tell", and None takes it back.
    time: float  # in seconds since 1970. One that a browser has kept does not replace a later one.
    offered: list[Annotated[int, Field(ge=1, le=MAX_VALUE)]] | None = None  # the page's classes


def save_answers(project: Project, gallery: Gallery, masks: Masks, given: Iterable[Given]) -> None:
    records = dict(project.state.records)
    for new in given:
        name, place = gallery.name(new.image), (new.row, new.column)
        if name not in records:
            taken = [record.mask for record in records.values()]
            record = masks.new_record(new.image)
            records[name] = record.changed(painted=False, mask=gallery.mask_name(new.image, taken))
        answers = {(old.row, old.column): old for old in records[name].answers}
        if place in answers and answers.pop(place).time > new.time:
            continue
        if new.value is not None:
            answers[place] = SavedAnswer(**new.model_dump(exclude={"image", "check", "offered"}))
        records[name] = records[name].changed(answers=[*answers.values()])
    if records != project.state.records:
        project.commit(project.state.changed(records=records))
