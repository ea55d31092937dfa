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
from tests.paint.client import DISC, IMAGES, MASKS, MORE_GROUND, Client, Refused, brush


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
    assert figures["lost"] > 0 and figures["parts"][0]["points"] == 80
    assert client.call("change_class", value=2, deleted=True)["sample"]["left"] > 0
    assert client.call("change_class", value=2, deleted=False)["sample"]["left"] == 0

    (client.root / "samples" / "1" / "looks.json").write_text("{")
    state = (client := opened()).call("state")
    assert state["sample"] is None and "looks.json" in state["notes"][-1]
    assert drawn(client).call("state")["sample"]["number"] == 2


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
    assert figures["unit"] == "m" and (client.root / "samples" / "1" / "points.gpkg").exists()
