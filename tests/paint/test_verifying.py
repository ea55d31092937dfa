"""Verify, without a browser. The answers are simulated from the masks."""

import csv
import json
import shutil
import time
from collections import Counter

import numpy as np
import pytest
import rasterio
import shapely

from jcseg_jax import Session
from jcseg_jax.cli import main
from jcseg_jax.paint.verifying import FORMAT_VERSION
from tests.helpers import ROOT, save
from tests.paint.client import (
    DISC,
    GROUND,
    IMAGES,
    MASKS,
    MORE_GROUND,
    Client,
    Refused,
    brush,
    outline,
)


def drawn(client, count=60, **options):
    client.call("draw_sample", count=count, **options)
    job = client.until(lambda state: "outcome" in state["job"])["job"]
    assert job["outcome"] == "done", job["message"]
    return client


def truth(question):
    return int(MASKS[question["image"]][question["row"], question["column"]])


def answer_all(client, value_of=truth, most=np.inf):
    """Gives the questions in their order."""
    asked = []
    while len(asked) < most and (batch := client.call("checks", count=10, asked=[])["questions"]):
        asked += [{key: part for key, part in q.items() if key != "key"} for q in batch]
        given = [q | {"value": value_of(q), "time": time.time()} for q in asked[-len(batch) :]]
        assert not client.call("answer", answers=given)["refusals"]
    return asked


def taught(client):
    client.teach()
    return client


def rows_of(text):
    return list(csv.DictReader(text.decode("utf-8-sig").splitlines()))


def shares_of(client):
    """By the classes' names, if the page, its files and the command agree on those."""
    figures = client.call("figures")
    names = [entry["name"] for entry in figures["classes"]]
    sample = client.root / "samples" / str(client.call("state")["sample"]["number"])
    main(["estimate", str(sample)])
    rows = rows_of((sample / "estimate.csv").read_bytes())
    shares = [share for share, *_ in figures["parts"][0]["share"]]
    assert [row["class"] for row in rows] == names and "deleted" not in figures["methods"]
    assert [float(row["share"]) for row in rows] == pytest.approx(shares, abs=1e-4)
    return dict(zip(names, shares, strict=True))


def test_slips_are_asked_again_and_the_command_gives_the_same_figures(opened, folder):
    for index in range(4):
        (folder / "ab"[index // 2]).mkdir(exist_ok=True)
        (folder / f"{index}.png").rename(folder / "ab"[index // 2] / f"{index}.png")
    client = drawn(taught(opened()), 80, groups="folders", pixel_size="2 mm")
    before, predicted = client.painter.snapshot().painting, [*map(client.predict, range(4))]
    client.call("add_class", name="dust")

    def slipping(question):
        point, look = question["check"]["point"], question["check"]["look"]
        return {5: 0, 7: 3}.get(point, 3 if point % 9 == 1 and not look else truth(question))

    asked = answer_all(client, slipping)
    points = [question["check"]["point"] for question in asked]
    looks, firsts = Counter(points), [q for q in asked if not q["check"]["look"]]
    agree = [slipping(q) == predicted[q["image"]][q["row"], q["column"]] for q in firsts]
    assert all(looks[point] > 1 for point in range(80) if not agree[point] and point != 5)
    assert any(looks[point] == 2 for point in range(80) if agree[point]) and looks[1] == 3
    assert 20 <= points.index(1, points.index(1) + 1) < points.index(79)
    assert client.painter.snapshot().painting[1:] == before[1:]

    client.call("change_class", value=2, name="disc")
    client.call("result", name="answers.csv")
    names = ["?", "background", "disc", "dust"]
    expected = [names[{5: 0, 7: 3}.get(at, truth(q))] for at, q in enumerate(firsts)]
    assert [row["answer"] for row in rows_of(client.buffers[0])] == expected
    figures = client.call("figures")
    whole, first, _ = figures["parts"]
    assert whole["share"][1][1] < np.mean(np.array(MASKS) == 2) < whole["share"][1][2]
    assert sum(area for area, *_ in first["area"]) == pytest.approx(2 * 128**2 * 4)
    assert whole["cannot_tell"][0] > 0 and figures["difference"][1][1] < 0
    assert client.call("state")["sample"]["accuracy"] == whole["accuracy"]
    main(["estimate", str(sample := client.root / "samples" / "1")])
    for name in ("estimate.csv", "differences.csv"):
        client.call("result", name=name)
        assert client.buffers[0] == (sample / name).read_bytes()


def test_a_sample_outlasts_a_restart_its_images_and_its_model(opened, folder):
    client = drawn(taught(opened()))
    with pytest.raises(Refused, match="Too few"):
        client.call("figures")
    answer_all(client, most=30)
    shares = client.call("figures")["parts"][0]["share"]
    client = opened()
    sample = client.until(lambda state: state["sample"]["standing"])["sample"]
    assert (sample["standing"], sample["given"], sample["is_of_others"]) == ("same", 30, False)
    client.edit(1, brush(1, MORE_GROUND))
    assert client.call("state")["sample"]["standing"] == "earlier"
    assert client.call("figures")["parts"][0]["share"] == shares
    with pytest.raises(Refused, match="has changed"):
        client.call("calibrate")

    (folder / "2.png").rename(folder / "9.png")
    save(folder / "3.png", IMAGES[3][::-1])
    client = opened()
    client.call("more_points", count=20)
    asked = answer_all(client, lambda q: truth(q | {"image": min(q["image"], 2)}))
    assert {question["image"] for question in asked} == {0, 1, 3}
    figures = client.call("figures")
    client.call("result", name="answers.csv")
    lists = [path.read_bytes() for path in (client.root / "samples" / "1").glob("points*.csv")]
    named = {row["image"] for text in (client.buffers[0], *lists) for row in rows_of(text)}
    assert named == {"0.png", "1.png", "3.png", "9.png"} and len(lists) == 2
    assert figures["lost"] > 0 and figures["parts"][0]["points"] == 80
    assert client.call("change_class", value=2, deleted=True)["sample"]["left"] > 0
    assert client.call("change_class", value=2, deleted=False)["sample"]["left"] == 0

    (client.root / "samples" / "1" / "looks.json").write_text("{")
    state = (client := opened()).call("state")
    assert state["sample"] is None and "looks.json" in state["notes"][-1]
    assert drawn(client).call("state")["sample"]["number"] == 2


def test_a_restored_class_brings_its_answers_back(opened):
    client = drawn(taught(opened()))
    answer_all(client)
    before = client.call("figures")
    client.call("change_class", value=2, deleted=True)
    answer_all(client, lambda question: 1)
    assert shares_of(client) == {"background": 1}
    sample = client.call("change_class", value=2, deleted=False)["sample"]
    assert (sample["left"], sample["standing"]) == (0, "same") and client.call("figures") == before

    # Points that were first answered while it was away could not name it.
    client.call("change_class", value=2, deleted=True)
    client.call("more_points", count=20)
    answer_all(client, lambda question: 1)
    client = opened()
    assert client.call("change_class", value=2, deleted=False)["sample"]["left"] == 20
    assert client.call("figures")["parts"] == before["parts"]

    # Nor could one that a browser has kept since then.
    (question,) = client.call("checks", count=1, asked=[])["questions"]
    del question["key"]
    kept = question | {"value": 1, "time": time.time(), "offered": [1]}
    assert client.call("answer", answers=[kept])["state"]["sample"]["left"] == 20


def test_an_added_class_gets_its_figure_only_from_answers_that_could_name_it(opened):
    def with_water(question):
        return 3 if question["row"] < 64 else truth(question)

    client = drawn(taught(opened()))
    answer_all(client)
    before = shares_of(client)
    assert client.call("add_class", name="water")["sample"]["left"] == 0
    assert shares_of(client) == before and client.call("figures")["newcomers"] == ["water"]
    client.call("more_points", count=40)
    answer_all(client, with_water, most=10)
    assert client.call("state")["sample"]["asks_again"]
    answer_all(client, with_water)
    assert shares_of(client)["water"] == pytest.approx(0.5, abs=0.15)

    # A class that is made at a question could have been made at any earlier one.
    client.call("more_points", count=1)
    client.call("add_class", name="boat", at_check=True)
    assert {question["check"]["point"] for question in answer_all(client, lambda _: 4)} == {100}
    assert shares_of(client)["boat"] > 0 and not client.call("figures")["newcomers"]


def test_an_unused_class_leaves_no_trace_and_moves_no_key(opened):
    client = opened()
    for name in ("disc", "snow"):
        client.call("add_class", name=name)
    client.edit(0, brush(1, GROUND), brush(3, DISC))
    answer_all(drawn(client), lambda question: 2 * truth(question) - 1)
    shares = shares_of(client)
    assert [*shares] == ["background", "disc", "snow"] and shares.pop("snow") == 0
    for value in (2, 4):
        sample = client.call("change_class", value=value, deleted=True)["sample"]
    assert (sample["standing"], sample["left"], sample["keyed"]) == ("same", 0, [1, 2, 3, 4])
    assert shares_of(client) == shares
    assert client.call("calibrate")["sample"]["standing"] == "calibrated"


def test_a_trained_model_stays_the_sampled_one_without_a_class_that_it_never_predicts(opened):
    client = taught(opened())
    client.call("add_class", name="snow")
    assert client.job("save")["outcome"] == "done"
    client = drawn(opened(model=client.root / "saved"))
    answer_all(client)
    shares = shares_of(client)
    state = client.call("change_class", value=3, deleted=True)
    sample = state["sample"]
    assert (state["source"], sample["standing"], sample["left"]) == ("trained", "same", 0)
    assert shares.pop("snow") == 0 and shares_of(client) == shares
    assert client.call("calibrate")["sample"]["standing"] == "calibrated"
    assert opened().call("state")["sample"]["standing"] == "calibrated"
    assert opened().call("change_class", value=2, deleted=True)["sample"]["standing"] == "earlier"


def test_the_same_pixels_teach_another_model_once_they_are_an_outlined_object(opened):
    def standing(client):
        return client.until(lambda state: state["sample"]["standing"])["sample"]["standing"]

    client, inside = opened(), np.hypot(*np.mgrid[:128, :128] - 32) < 16
    region = outline(2, inside, kind="region")
    painted = client.edit(0, brush(1, GROUND), region)
    np.testing.assert_array_equal(drawn(client).edit(0, outline(2, inside)), painted)
    assert standing(client) == "earlier"
    client.edit(0, "undo")
    assert standing(client) == "same"
    client.edit(0, "redo")
    drawn(client)
    assert standing(opened()) == "same"


def test_an_earlier_sample_comes_back_with_its_form_and_the_count_never_rises(opened):
    client = drawn(taught(opened()), 30, pixel_size="2 mm")
    left = [client.call("state")["sample"]["left"]]
    while answer_all(client, lambda question: 3 - truth(question), most=1):
        left.append(client.call("state")["sample"]["left"])
    assert left == sorted(left, reverse=True) and (left[0], left[-1]) == (30, 0)
    figures = client.call("figures")
    assert drawn(client).call("state")["sample"]["numbers"] == [1, 2]
    form = (client := opened()).call("choose_sample", number=1)["sample"]["form"]
    assert (form["count"], form["pixel_size"]) == (30, "2 mm") and client.call("figures") == figures
    with pytest.raises(Refused, match="refused"):
        client.call("choose_sample", number=3)


def test_the_calibration_mends_a_leaning_model_and_leaves_the_figures(opened):
    client = taught(opened())
    client.call("change_class", value=2, offset=6)
    answer_all(drawn(client, 100))
    figures, wrong = client.call("figures"), np.mean(client.predict(3) != MASKS[3])
    assert client.call("calibrate")["sample"]["standing"] == "calibrated"
    assert np.mean(client.predict(3) != MASKS[3]) < wrong / 2
    assert client.call("figures") == figures
    state = client.call("calibrate", undo=True)
    assert [entry["offset"] for entry in state["classes"]] == [0, 6]
    assert state["sample"]["standing"] == "same"


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_each_format_version_opens_with_its_answers_and_figures(version, tmp_path):
    root = shutil.copytree(ROOT / f"tests/saved/looks_{version}", tmp_path / "painted")
    images = [np.tri(24, dtype=np.uint8) * 200, np.tri(24, k=6, dtype=np.uint8) * 200]
    widget = Session(images, ["ground", "slope"], recipe="fast").show(root)
    state = (client := Client(widget._painter)).call("state")
    assert (state["answers"], state["sample"]["standing"]) == (4, "same")
    client.call("result", name="estimate.csv")
    widget.close()
    shares = [
        [float(row["share"]) for row in rows_of(text)]
        for text in (client.buffers[0], (root / "estimate.csv").read_bytes())
    ]
    np.testing.assert_allclose(*shares)


def test_a_maps_windows_and_zones_are_measured_on_the_ground(opened, tmp_path, monkeypatch):
    monkeypatch.setattr("jcseg_jax.data.inputs.LARGE_MAP", 0)
    monkeypatch.setattr("jcseg_jax.data.inputs._WINDOW_SIDE", 64)
    values = np.moveaxis(IMAGES[0], 2, 0).clip(1)
    values[:, 112:] = 0
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 5e6)}
    (folder := tmp_path / "maps").mkdir()
    with rasterio.open(
        folder / "a.tif", "w", "GTiff", 128, 128, 3, dtype="uint8", nodata=0, **place
    ) as file:
        file.write(values)
    features = [
        {
            "type": "Feature",
            "properties": {"name": name},
            "geometry": shapely.box(
                5e5 + left, 5e6 - 1280, 5e5 + left + 640, 5e6
            ).__geo_interface__,
        }
        for name, left in (("west", 0), ("east", 640))
    ]
    crs = {"type": "name", "properties": {"name": place["crs"]}}
    zones = {"type": "FeatureCollection", "crs": crs, "features": features}
    (tmp_path / "zones.geojson").write_text(json.dumps(zones))
    (client := opened(folder)).edit(0, brush(1, [(5, 5), (60, 5)]), brush(2, DISC))
    asked = answer_all(drawn(client, groups="../zones.geojson"))
    points = rows_of((client.root / "samples" / "1" / "points.csv").read_bytes())
    for question in asked:
        point, (top, left) = points[question["check"]["point"]], divmod(question["image"], 2)
        assert float(point["map_x"]) == 5e5 + 10 * (64 * left + question["column"] + 0.5)
        assert float(point["map_y"]) == 5e6 - 10 * (64 * top + question["row"] + 0.5) > 5e6 - 1120
    figures = client.call("figures")
    areas = {part["name"]: sum(area for area, *_ in part["area"]) for part in figures["parts"][1:]}
    assert areas == pytest.approx({"west": 640 * 1120, "east": 640 * 1120}, rel=0.01)
    assert "of 1 image," in figures["methods"]
    assert figures["unit"] == "m²" and (client.root / "samples" / "1" / "points.gpkg").exists()
