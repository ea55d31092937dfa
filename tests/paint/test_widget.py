import json

import numpy as np
import pytest
import tifffile

from jcseg_jax import InputError, Session, measure
from tests.paint.client import (
    DISC,
    GROUND,
    IMAGES,
    MASKS,
    Client,
    as_training_reads,
    brush,
    numbers_of,
    outline,
)
from tests.paint.test_learning_outlines import CELLS, assert_finds, glowing

SETTINGS = {"recipe": "fast", "pixels": {"scale": 1}}


@pytest.fixture
def show(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    widgets = []

    def shown(session):
        widgets.append(session.show())
        return Client(widgets[-1]._painter)

    yield shown
    for widget in widgets:
        widget.close()


def test_the_page_and_the_session_see_each_others_changes(show):
    session = Session(IMAGES, {"ground": 5, "disc": 9}, **SETTINGS)
    client = show(session)
    assert session.show() is session.show()
    client.teach()
    assert np.mean(session.labels(1) + 1 == MASKS[1]) > 0.93
    strokes = np.where(np.eye(128), session.add_class("line"), -1)
    session.set_strokes(2, strokes)
    np.testing.assert_array_equal(client.edit(2), 3 * np.eye(128))
    client.call("change_class", value=1, deleted=True)
    client.call("change_class", value=2, name="spot")
    assert session.classes == ["spot", "line"]
    session.set_strokes(2, np.where(np.eye(128), 9, -1))
    np.testing.assert_array_equal(client.edit(2), 2 * np.eye(128))
    classes, splits = as_training_reads(client.root)
    assert classes == session.classes and len(splits["train"]) == 2


def test_a_notebook_that_is_run_again_finds_its_strokes_and_no_others(show):
    def run(images):
        session = Session(images, ["ground", "disc"], **SETTINGS)
        session.set_strokes(0, np.where(np.eye(128), 0, -1))
        return session, show(session)

    _, client = run(IMAGES)
    first, second = client.edit(0, brush(2, [(30, 40)])), client.teach(1)
    session, client = run([IMAGES[0], IMAGES[2]])
    np.testing.assert_array_equal(client.edit(0), first)
    assert not client.edit(1).any() and session.labels(0)[40, 30] == 1
    _, client = run([IMAGES[0], IMAGES[2], IMAGES[1]])
    np.testing.assert_array_equal(client.edit(2), second)
    assert len(as_training_reads(client.root)[1]["train"]) == 2


def with_outlines():
    """The touching cells and a third are outlined, and one stroke is on the background."""
    session = Session([glowing(CELLS), glowing(CELLS.T)], ["background", "cell"], **SETTINGS)
    strokes, objects = np.where(np.isin(CELLS, [1, 2, 3]), 1, -1), CELLS * (CELLS <= 3)
    strokes[61:64] = 0
    session.set_strokes(0, strokes, 100.0 * objects)
    return session, strokes, objects


def test_a_session_learns_where_its_objects_end_and_splits_their_class():
    session, strokes, objects = with_outlines()
    for wrong, cause in (objects > 0, "bool"), (objects[1:], "shape"), (CELLS, "a class"):
        with pytest.raises(InputError, match=f"objects: .*{cause}"):
            session.set_strokes(0, strokes, wrong)
    assert_finds(1 + session.labels(1), CELLS.T)
    assert measure(np.sign(CELLS), session.model()).classes["objects"].tolist() == [0, 5]
    session.set_strokes(0, strokes, 1 * (strokes == 0))
    assert session.model().splitting is None


def test_a_session_s_objects_are_the_painter_s(show):
    session, strokes, objects = with_outlines()
    client = show(session)
    (name,) = (path.name for path in (client.root / "objects").iterdir())
    np.testing.assert_array_equal(numbers_of(client.root, name), objects)
    client.edit(0, outline(2, CELLS == 4))
    show(session := with_outlines()[0])  # The notebook is run again.
    numbers = numbers_of(client.root, name)
    np.testing.assert_array_equal(np.minimum(numbers, 4), CELLS * (CELLS <= 4))
    session.set_strokes(0, strokes, 7 * (objects == 3))
    show(session).edit(0)
    np.testing.assert_array_equal(numbers_of(client.root, name), objects == 3)


def test_deep_arrays_are_copied_at_full_depth(show):
    bands = np.random.default_rng(0).integers(0, 4096, (64, 80, 6), np.uint16)
    client = show(Session([bands], ["a", "b"], bands=[6, 2], **SETTINGS))
    client.edit(0, brush(1, GROUND), brush(2, DISC))
    np.testing.assert_array_equal(tifffile.imread(*(client.root / "images").iterdir()), bands)
    assert len(as_training_reads(client.root)[1]["train"]) == 1


def test_replies_are_sent_only_when_the_page_asks(show, folder, monkeypatch):
    session, sent = Session(folder, [], **SETTINGS), []
    assert show(session).root == folder / "jcseg-paint"
    widget = session.show()
    monkeypatch.setattr(widget, "send", lambda message, buffers=(): sent.append((message, buffers)))
    widget._handle_custom_msg({"id": "a", "method": "thumbnail", "arguments": {"image": 1}}, [])
    while not (replies := [one for one in sent if "reply" in one[0]]):
        widget._handle_custom_msg({"view": "v"}, [])
    assert json.loads(replies[0][0]["reply"])["id"] == "a" and replies[0][1][0][:2] == b"\xff\xd8"
    assert session.classes == ["background", "object"]
