import threading

import numpy as np
import pytest
from PIL import Image

from jcseg_jax import Segmenter, measure, train_model
from jcseg_jax.data.demo import CLASSES, scene
from jcseg_jax.errors import InputError
from tests.helpers import save
from tests.paint.client import (
    DISC,
    GROUND,
    IMAGES,
    MASKS,
    MORE_GROUND,
    OTHER_DISC,
    QUICK,
    Refused,
    brush,
)


def rested(client):
    return client.until(lambda state: not state["is_busy"] and not state["recalling"])


def test_the_prediction_follows_the_strokes_and_is_there_again_after_a_restart(opened):
    client = opened()
    client.edit(0, brush(1, GROUND))
    assert client.predict(0) is None
    client.edit(0, brush(2, DISC))
    assert np.mean(client.predict(1) == MASKS[1]) > 0.93
    labels, doubts = client.planes("predict", 1, doubts=True)
    border = labels != np.roll(labels, 1, axis=1)
    assert doubts[border].mean() > 3 * doubts[~border].mean()
    client.edit(0, brush(2, GROUND, 9), brush(1, DISC, 9))
    assert np.mean(client.predict(1) == MASKS[1]) < 0.1
    client = opened()
    state = rested(client)
    assert np.mean(client.predict(1) == MASKS[1]) < 0.1
    assert {one["image"] for one in state["suggestions"]} == {1, 2, 3}


def test_stopping_during_a_prediction_logs_no_error(opened, monkeypatch, caplog):
    client, (begun, stopped) = opened(), (threading.Event() for _ in range(2))

    def late_snapshot(index=None):
        begun.set()
        stopped.wait()
        return client.painter.workspace.in_turn(client.painter.workspace.snapshot)

    monkeypatch.setattr(client.painter, "snapshot", late_snapshot)
    reply = client.painter.call("predict", {"image": 0, "windows": []})
    assert begun.wait(240)
    client.painter.close()
    stopped.set()
    assert reply.result()[0]["error"]["message"] == "The painter has stopped."
    assert not [record for record in caplog.records if record.exc_info]


def test_accepting_gives_a_full_mask_that_keeps_the_strokes(opened):
    client = opened()
    client.edit(0, "accept")
    assert "no prediction" in client.result["refusals"][0]
    client.teach()
    strokes, predicted = client.edit(1, brush(2, [(5, 5)], 1)), client.predict(1)
    np.testing.assert_array_equal(client.edit(1, "accept"), np.where(strokes, strokes, predicted))
    assert client.result["state"]["accepted"] == [1]
    np.testing.assert_array_equal(client.edit(1, "undo"), strokes)
    assert client.result["state"]["accepted"] == []


def test_the_saved_model_is_the_one_shown_with_its_sliders(opened):
    client = opened()
    assert client.job("save")["message"] == "Paint at least two classes first."
    client.call("add_class", name="disc")
    client.edit(0, brush(1, GROUND), brush(2, MORE_GROUND), brush(3, DISC))
    client.call("change_class", value=2, deleted=True)
    plain = client.predict(2)
    client.call("change_class", value=3, offset=1.5)
    shown = client.predict(2)
    assert np.sum(shown == 3) > np.sum(plain == 3) > 0
    assert client.job("save")["outcome"] == "done"
    model = Segmenter.load(client.root / "saved")
    assert model.classes == ["background", "disc"]
    assert np.mean(np.array([1, 3])[model.predict(IMAGES[2])] == shown) > 0.9995


@pytest.mark.slow
def test_training_on_a_few_strokes_gives_the_model_that_is_shown(opened):
    client = opened()
    client.teach(1)
    client.edit(3, brush(1, MORE_GROUND), brush(2, OTHER_DISC))
    trained = train_model(client.root / "jcseg.yaml")
    np.testing.assert_array_equal(trained.predict(IMAGES[2]) + 1, client.predict(2))


@pytest.mark.parametrize("kind", ["fused", "demo"])
def test_a_trained_model_answers_first_and_strokes_correct_it(opened, tmp_path, request, kind):
    (_, run, model), image = request.getfixturevalue(kind), scene(5, 0)[0]
    client = opened(save(tmp_path / "scenes" / "a.png", image).parent, model=run)
    assert list(client.classes()) == list(CLASSES)
    shown = client.predict(0)
    assert np.mean(shown == 1 + model.predict(image)) > 0.99
    other = int(shown[10, 64]) % len(CLASSES) + 1
    client.edit(0, brush(other, [(54, 10), (74, 10)], 2))
    corrected = client.predict(0)
    assert corrected[13, 64] == other and np.mean(corrected[90:] == shown[90:]) > 0.95
    client.call("change_class", value=other, name="renamed")
    assert client.job("save")["outcome"] == "done"
    assert Segmenter.load(client.root / "saved").classes[other - 1] == "renamed"


@pytest.mark.slow
def test_training_and_applying_report_progress_and_can_be_cancelled(opened):
    client, stages = opened(overrides=[*QUICK, "pixels.steps=30"]), set()
    client.teach()
    client.call("start_job", kind="train")
    with pytest.raises(Refused, match="is running"):
        client.call("start_job", kind="apply")
    client.until(lambda state: state["job"]["stage"] != "starting")
    client.call("cancel_job")
    assert client.until(lambda s: "outcome" in s["job"])["job"]["outcome"] == "cancelled"
    assert not (client.root / "run" / "model").exists()

    client.edit(0, brush(1, MORE_GROUND), brush(2, OTHER_DISC))
    client.call("start_job", kind="train")
    client.until(lambda state: (client.root / ".job" / "train.txt").exists())
    client.call("change_class", value=2, name="disc")
    client.edit(0, "clear")
    state = client.until(lambda s: stages.add(s["job"]["stage"]) or "outcome" in s["job"])
    assert (state["job"]["outcome"], state["source"]) == ("done", "trained") and len(stages) > 2
    assert np.mean(client.predict(3) == MASKS[3]) > 0.9
    client.call("table", name="report.html")
    assert "the accuracy is unknown" in client.buffers[0].decode()
    assert client.job("apply")["message"].startswith("Wrote 4 masks")
    applied = np.array(Image.open(client.root / "predictions" / "3.png"))
    assert np.mean(applied == client.predict(3)) > 0.999

    with pytest.raises(Refused, match="Measure first"):
        client.call("table", name="objects.csv")

    client.teach(1)
    client.call("change_class", value=1, name="lawn")
    with pytest.raises(InputError, match="'lwan' is no class"):
        train_model(client.root / "jcseg.yaml", ["data.background=lwan"])
    assert train_model(client.root / "jcseg.yaml").classes == ["lawn", "disc"]
    found = measure(MASKS[0] - 1, Segmenter.load(client.root / "run"))
    assert set(found.objects["class"]) == {"disc"}
