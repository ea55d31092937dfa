"""Ask me, without a browser. The answers are simulated from the masks."""

import time

import numpy as np
import pytest

from jcseg_jax import Segmenter, Session
from jcseg_jax.data.answers import Place, read_answers
from jcseg_jax.paint.asking import windows_around
from tests.helpers import save
from tests.paint.client import IMAGES, MASKS, Client, Refused
from tests.paint.test_verifying import answer_all, drawn


def answer(client, image, row, column, value, **more):
    given = {"image": image, "row": row, "column": column, "value": value, "time": time.time()}
    return client.call("answer", answers=[given | more])


def answer_questions(client, rounds):
    places = []
    for _ in range(rounds):
        for question in client.call("questions", count=8, asked=[])["questions"]:
            places.append(place := (question["image"], question["row"], question["column"]))
            answer(client, *place, int(MASKS[place[0]][place[1:]]))
    return places


def for_training(client):
    found = read_answers(client.root / "answers.csv", list(client.classes()))
    return [given[:4] for given in found]


def test_a_folder_is_started_with_questions_alone_and_carries_on(opened):
    client = opened()
    places = answer_questions(client, 4)
    assert len(set(places)) == 32 and len({image for image, *_ in places}) > 1
    assert np.mean(client.predict(3) == MASKS[3]) > 0.9
    client = opened()
    assert not set(answer_questions(client, 1)) & set(places)
    state = client.until(lambda state: not state["recalling"])
    assert state["answers"] == 40 == len(client.painter.snapshot().painting.answers)
    assert not state["labelled"] and not (client.root / "masks").exists()


def test_answers_are_corrected_and_follow_their_classes(opened):
    client = opened()
    for column, value in enumerate([1, 2, 0, 1]):
        answer(client, 1, 5, column, value)
    answer(client, 1, 5, 0, 2)
    answer(client, 1, 5, 3, None)
    answer(client, 1, 5, 0, 1, time=1)  # A browser has kept it from before the correction.
    for wrong in [(1, 128, 0, 1), (1, 0, 0, 3), (4, 0, 0, 1)]:
        assert answer(client, *wrong)["refusals"]
    with pytest.raises(Refused, match="no pixel"):
        client.call("surroundings", image=1, row=128, column=0)
    expected = [[5, 1, 2], [5, 2, 0], [5, 0, 2]]
    assert client.call("answers", image=1)["answers"] == expected
    client.call("change_class", value=2, deleted=True)
    assert client.call("answers", image=1)["answers"] == [[5, 2, 0]]
    assert not client.painter.snapshot().painting.painted
    client = opened()
    client.call("change_class", value=2, deleted=False, name="=disc, red")
    assert client.call("answers", image=1)["answers"] == expected
    assert [name for *_, name in for_training(client)] == ["=disc, red", None, "=disc, red"]


def test_answers_follow_their_images(opened, folder):
    client = opened()
    for image in range(3):
        answer(client, image, 9, image, 1)
    (folder / "0.png").rename(folder / "9.png")
    (folder / "1.png").unlink()
    save(folder / "2.png", IMAGES[2][::-1])
    client = opened()
    assert for_training(client) == [("9.png", 9, 0, "background")]
    assert client.call("state")["changed"] == [0] and answer(client, 0, 1, 1, 1)["refusals"]
    assert 0 not in {q["image"] for q in client.call("questions", count=20, asked=[])["questions"]}
    client.call("settle_change", image=0, keep=True)
    save(folder / "1.png", IMAGES[1])
    assert [given[:3] for given in for_training(opened())] == [
        ("1.png", 9, 1),
        ("2.png", 9, 2),
        ("9.png", 9, 0),
    ]


def test_the_page_and_a_session_see_each_others_answers(tmp_path):
    def shown(*places):
        session = Session(IMAGES, ["ground", "disc"], recipe="fast", pixels={"scale": 1})
        for place in places:
            session.answer(place, 1)
        return session, session.show(tmp_path / "painted")

    session, widget = shown(Place(0, 32, 32))
    client = Client(widget._painter)
    session.answer(Place(0, 1, 1), None)
    answer(client, 1, 5, 100, 1)
    assert client.call("answers", image=0)["answers"] == [[32, 32, 2], [1, 1, 0]]
    assert session.labels(1)[5, 100] == 0 and session.labels(0)[32, 32] == 1
    session, widget = shown()
    assert session.labels(1)[5, 100] == 0 and session.labels(0)[32, 32] == 1
    widget.close()


def test_a_questions_pixel_is_always_shown_at_full_size():
    random = np.random.default_rng(0)
    for shape in (10 ** random.uniform(0, 4.3, (200, 2))).astype(int).tolist():
        row, column = (random.choice([0, side - 1, random.integers(side)]) for side in shape)
        windows = windows_around(row, column, shape)
        assert windows[-1].step == 1 and sum(w.rows * w.columns for w in windows) < 700_000
        for window in windows:
            assert 0 <= window.top <= row < window.bottom < shape[0] + window.step
            assert 0 <= window.left <= column < window.right < shape[1] + window.step


@pytest.mark.slow
def test_the_full_model_is_trained_on_answers_alone_and_verified(opened):
    answer_questions(client := opened(), 4)
    assert client.job("train")["outcome"] == "done"
    assert np.mean(Segmenter.load(client.root / "run").predict(IMAGES[3]) + 1 == MASKS[3]) > 0.9
    client.call("add_class", name="unlearned")
    answer_all(drawn(client))
    _, low, high = client.call("state")["sample"]["accuracy"]
    assert low < np.mean([client.predict(at) == mask for at, mask in enumerate(MASKS)]) <= high
    offsets = [entry["offset"] for entry in client.call("calibrate")["classes"][:2]]
    assert client.job("save")["outcome"] == "done" and any(offsets)
    run, saved = (Segmenter.load(client.root / name).calibrations for name in ("run", "saved"))
    np.testing.assert_allclose(run["joint"].b - saved["joint"].b, offsets, atol=1e-5)
