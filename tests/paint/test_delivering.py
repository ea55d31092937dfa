"""Accept, Apply and Measure give what the page shows, and a model starts as it was left."""

import csv
import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

from jcseg_jax import Segmenter, Session
from jcseg_jax.data.demo import scene
from jcseg_jax.paint import jobs
from tests.helpers import save
from tests.paint.client import (
    DISC,
    GROUND,
    IMAGES,
    MORE_GROUND,
    OTHER_DISC,
    brush,
    outline,
)

FIRST_DISC = np.hypot(*np.mgrid[:128, :128] - 32) < 16


@pytest.fixture
def on_accelerator(monkeypatch):
    """Jobs then run in the painter's process, which also spares these tests a start of JAX."""
    monkeypatch.setattr(jobs, "holds_accelerator", lambda: True)
    monkeypatch.delattr(jobs.Job, "_in_process")


def on_screen(client, image):
    mask = client.edit(image)
    return np.where(np.isin(mask, list(client.classes().values())), mask, client.predict(image))


def applied(client, name):
    return np.array(Image.open(client.root / "predictions" / name))


def rows_of(client, name):
    client.call("table", name=name)
    return list(csv.DictReader(client.buffers[0].decode("utf-8-sig").splitlines()))


def test_accept_writes_the_prediction_and_the_classes_that_were_shown(opened):
    client = opened()
    client.teach()
    shown, revision = client.predict(1), client.result["revision"]
    client.call("change_class", value=2, offset=8)
    assert np.mean(client.predict(1) != shown) > 0.02
    accept = {"kind": "accept", "revision": revision}
    np.testing.assert_array_equal(client.edit(1, accept), shown)
    np.testing.assert_array_equal(client.edit(1, "clear", accept | {"values": [2]}), shown & 2)
    assert not client.edit(2, accept).any() and "has changed" in client.result["refusals"][0]


def test_namesakes_keep_their_subfolders(opened, folder, on_accelerator):
    names = ["north/a.png", "north/b.png", "south/a.png", "south/c.png"]
    for index, name in enumerate(names):
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / f"{index}.png").rename(folder / name)
    (client := opened()).teach()
    assert client.job("apply")["outcome"] == "done"
    for index, name in enumerate(names):
        assert np.mean(applied(client, name) == on_screen(client, index)) > 0.999
        assert (client.root / "predictions" / "overlays" / name).exists()


def test_the_tables_are_of_the_last_measuring_also_if_that_changed_nothing(opened, on_accelerator):
    (client := opened()).edit(0, brush(1, GROUND), outline(2, FIRST_DISC))
    for outlined, images in (False, 4), (True, 1), (False, 4):
        assert client.job("measure", outlined=outlined)["outcome"] == "done"
        for name in "images.csv", "objects.csv":
            assert len({row["image"] for row in rows_of(client, name)}) == images


def test_the_hidden_outlines_of_a_deleted_class_part_no_measured_object(opened, on_accelerator):
    client, left = opened(), FIRST_DISC & (np.arange(128) < 32)
    client.call("add_class", name="half")
    client.teach(1)
    client.edit(0, outline(3, left), outline(3, FIRST_DISC & ~left))
    client.call("change_class", value=3, deleted=True)
    assert client.job("measure", split=False)["outcome"] == "done"
    numbers = applied(client, "objects/0.png")
    assert numbers[32, 24] == numbers[32, 40] > 0
    client.call("change_class", value=3, deleted=False)
    assert "2 outlined objects" in client.job("measure", outlined=True)["message"]


@pytest.mark.slow
def test_measure_and_apply_give_what_is_on_the_screen(opened, on_accelerator):
    client = opened()
    assert client.job("measure")["message"] == "Paint at least two classes first."
    client.call("add_class", name="disc")
    client.call("change_class", value=1, name="lawn")
    client.call("change_class", value=3, colour="#102030")
    client.edit(0, brush(1, GROUND), brush(2, MORE_GROUND), brush(3, DISC))
    client.call("change_class", value=2, deleted=True)
    assert client.call("state")["job"] is None
    client.edit(1, "accept", brush(1, [(90, 96)], 44), brush(3, [(110, 10)]))
    client.edit(2, brush(3, [(5, 120)], 3))
    assert client.job("measure")["outcome"] == "done"
    shown = [on_screen(client, image) for image in range(4)]
    for image in range(3):
        np.testing.assert_array_equal(applied(client, f"{image}.png"), shown[image])
    assert np.mean(applied(client, "3.png") == shown[3]) > 0.999 and shown[1][96, 90] == 1
    objects = rows_of(client, "objects.csv")
    assert {row["class"] for row in objects} == {"disc"}
    counts = [sum(row["image"] == f"{image}.png" for row in objects) for image in range(3)]
    assert counts == [ndimage.label(mask == 3, np.ones((3, 3)))[1] for mask in shown[:3]]
    legend = json.loads((client.root / "predictions" / "classes.json").read_text())["classes"]
    assert {one["name"]: one["value"] for one in legend} == client.classes()
    assert Image.open(client.root / "predictions" / "3.png").getpalette()[9:12] == [16, 32, 48]
    assert Segmenter.load(client.root / "saved").finder(False).background == 0

    client.job("save")
    assert client.call("state")["downloads"] == ["images.csv", "objects.csv"]
    client.edit(1, brush(3, OTHER_DISC))
    client.job("apply")
    if client.call("state")["downloads"]:
        assert rows_of(client, "objects.csv") != objects
    Image.fromarray(shown[0]).save(client.root / "predictions" / "0.png")
    client.edit(0, brush(3, OTHER_DISC))
    message = client.job("apply")["message"]
    assert "0.png" in message and "Move them away" in message and "--" not in message


@pytest.mark.slow
def test_a_class_that_is_added_after_training_spreads_and_is_applied(
    opened, tmp_path, demo, on_accelerator
):
    client = opened(save(tmp_path / "scenes" / "a.png", scene(5, 0)[0]).parent, model=demo[1])
    before = client.predict(0)
    new = client.call("add_class", name="kite")["classes"][-1]
    assert new["unlearned"] and (client.predict(0) == before).all()
    client.edit(0, brush(new["value"], [(54, 10), (74, 10)], 2))
    assert client.predict(0)[13, 64] == new["value"] != client.predict(0)[120, 64]
    client.call("change_class", value=int(before[120, 64]), deleted=True)
    assert client.job("measure")["message"].startswith("The model finds kite only")
    np.testing.assert_array_equal(applied(client, "a.png"), on_screen(client, 0))
    assert {row["class"] for row in rows_of(client, "images.csv")} == set(client.classes())


@pytest.mark.slow
def test_the_same_model_again_carries_on(opened, tmp_path, demo, on_accelerator, monkeypatch):
    folder = save(tmp_path / "scenes" / "a.png", scene(5, 0)[0]).parent
    client = opened(folder, model=demo[1])
    assert client.call("state")["source"] == "trained"
    classes = client.call("change_class", value=2, name="renamed", offset=1.5)["classes"]
    assert opened(folder, model=demo[1]).call("state")["classes"] == classes
    opened(folder).call("choose_model", source="quick")
    client = opened(folder, model=demo[1])
    assert client.call("state")["source"] == "quick"
    client.teach()
    model = client.painter.predictor().model(client.painter.snapshot())
    monkeypatch.setattr(jobs, "perform", lambda task: model.save(client.root / "run"))
    client.job("train")
    assert opened(folder, model=demo[1]).call("state")["trained"] == "run"


@pytest.mark.parametrize("has_older_run", [False, True])
@pytest.mark.slow
def test_a_model_that_is_trained_elsewhere_replaces_the_given_one(opened, demo, has_older_run):
    run = opened().root / "run"
    if has_older_run:
        demo[2].save(run)
    assert opened(model=demo[1]).call("state")["trained"] == str(demo[1])
    assert opened().call("state")["trained"] == str(demo[1])
    replace(demo[2], classes=["kite", *demo[2].classes[1:]]).save(run, overwrite=True)
    for model in (demo[1], None):
        client = opened(model=model)
        assert client.call("state")["trained"] == "run" and "kite" in client.classes()


@pytest.mark.slow
def test_a_saved_slider_counts_once(opened):
    client = opened()
    client.teach()
    client.job("save")
    client = opened(model=(saved := client.root / "saved"))
    plain = client.predict(1)
    client.call("change_class", value=2, offset=2)
    shown = client.predict(1)
    assert (shown != plain).any() and client.job("save")["outcome"] == "done"
    for model in (saved, None):
        np.testing.assert_array_equal(opened(model=model).predict(1), shown)


@pytest.mark.parametrize("is_replaced", [False, True])
@pytest.mark.slow
def test_cancel_says_which_model_there_is(opened, monkeypatch, on_accelerator, is_replaced):
    def training(task):
        model = client.painter.predictor().model(client.painter.snapshot())
        client.call("cancel_job")
        if is_replaced:
            model.save(client.root / "run")
        jobs.progress.tell("report")

    monkeypatch.setattr(jobs, "perform", training)
    client = opened()
    client.edit(0, brush(1, GROUND), brush(1, MORE_GROUND), brush(2, DISC), brush(2, OTHER_DISC))
    outcome, state = client.job("train")["outcome"], client.call("state")
    assert (outcome, state["source"]) == [("cancelled", "quick"), ("done", "trained")][is_replaced]


@pytest.mark.slow
def test_strokes_on_no_data_count_for_nothing(opened, tmp_path):
    (folder := tmp_path / "maps").mkdir()
    for index, image in enumerate(np.float32(IMAGES)):
        image[: 128 if index == 3 else 64, 48:] = np.nan
        image[:, :48] = np.nan if index == 3 else image[:, :48]
        tifffile.imwrite(folder / f"{index}.tif", image, photometric="rgb")
    client = opened(folder)
    client.edit(0, brush(1, MORE_GROUND), brush(2, DISC), "accept")
    assert not client.edit(1, brush(1, GROUND)).any()
    # As an earlier release saved it.
    save(client.root / "masks" / "2.png", np.pad(np.ones((9, 9), np.uint8), ((0, 119), (119, 0))))
    client.edit(2, brush(1, GROUND[:1], 1), "undo")
    state = client.until(lambda state: not state["is_busy"])
    assert [one["image"] for one in state["suggestions"]] == [1]
    assert all("3.tif" in note for note in state["notes"])

    session = Session(folder, ["ground", "disc"], recipe="fast", pixels={"scale": 1})
    session.set_strokes(2, np.pad(np.zeros((9, 9), int), ((0, 119), (119, 0)), constant_values=-1))
    assert (session.labels(2) == -1).all()


@pytest.mark.slow
def test_the_worker_reads_no_more_than_its_task_and_ends_with_the_painter():
    program = (
        "import time; from jcseg_jax.paint import jobs;"
        "jobs.perform = lambda task: time.sleep(300); jobs.main()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program], **pipes) as process:
        process.stdin.write(b"{}\n")
        process.stdin.close()  # A thread that waited to read would now end the process.
        assert [process.stdout.readline() for _ in range(2)] == [b"\n"] * 2
        process.stdout.close()
        assert process.wait(100) == 1
