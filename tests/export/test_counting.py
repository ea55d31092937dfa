"""From numbered masks to tables and annotations of single objects."""

import csv
import json
import shutil
from functools import partialmethod

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image
from pycocotools.coco import COCO
from pyproj import Geod
from scipy import ndimage

from jcseg_jax import Segmenter, fit, measure
from jcseg_jax.cli import main
from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.loading import list_dataset
from jcseg_jax.heads.decoder.decoder import Decoder
from jcseg_jax.objects.finding import Finder
from jcseg_jax.objects.matching import overlaps_of
from tests.helpers import save
from tests.manual import follow
from tests.objects.cells import cells
from tests.rasters.scenes import QUICK, read_map, write_map

pytestmark = pytest.mark.slow
IMAGE, MASK = cells(100)


@pytest.fixture(scope="module")
def run(trained_once):
    def config(folder):
        for seed in range(12):
            for kind, own in zip(("images", "masks"), cells(seed), strict=True):
                save(folder / kind / f"{seed}.png", own.astype(np.uint8))
        data = {"root": folder, "train": {"images": "images", "labels": "masks"}}
        return QUICK | {"output": folder / "run", "cache": folder / "cache", "data": data}

    return trained_once("cells", config)[1]


def predict(run, source, out, *options):
    assert main(["predict", str(run), str(source), "--out", str(out), *options]) == 0
    return out


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_training_learns_to_split_and_reports_how_well(run):
    assert json.loads((run / "metrics.json").read_text())["objects"] == {"f1": 1, "count_error": 0}
    assert "F1 of 100.0" in (run / "report.html").read_text() and Segmenter.load(run).splitting
    images, masks = zip(*map(cells, range(3)), strict=True)
    assert fit([*images], [*masks], instances=True, **QUICK).splitting


def test_the_manual(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(run, "cells/run"), save(tmp_path / "new_images/0.png", IMAGE)
    found = follow("count.md", tmp_path)["found"]
    objects, classes = (rows_of(tmp_path / f"counted/{name}.csv") for name in ("objects", "images"))
    assert [(row["image"], row["objects"]) for row in classes] == [("0.png", "0"), ("0.png", "6")]
    np.testing.assert_array_equal(Image.open("counted/objects/0.png"), found.numbers)
    for key in ("area", "perimeter", "mean_1"):
        np.testing.assert_allclose([float(row[key]) for row in objects], found.objects[key], 1e-6)
    assert found.objects["area"].sum() == pytest.approx((MASK > 0).sum() / 16, rel=0.1)
    assert all(0.7 < float(row["confidence"]) <= 1 for row in objects)


def test_splitting_can_be_turned_off(run, tmp_path):
    photo, model = save(tmp_path / "a.png", IMAGE), Segmenter.load(run)
    out = predict(run, photo, tmp_path / "out", "--measure", "--no-split")
    assert [row["on_border"] for row in rows_of(out / "objects.csv")] == ["False"] * 4
    found = [measure(model.predict(IMAGE), model, split=split) for split in (None, False)]
    assert [one.numbers.max() for one in found] == [6, 4]


def test_a_changed_table_is_not_replaced(run, tmp_path, capsys):
    photo, table = save(tmp_path / "a.png", IMAGE), save(tmp_path / "out/objects.csv", "mine")
    assert main(["predict", str(run), str(photo), "--out", str(table.parent), "--measure"]) == 2
    assert "objects.csv" in capsys.readouterr().err and table.read_text() == "mine"


def test_every_format_has_the_split_objects(run, tmp_path):
    photo = save(tmp_path / "images/a.png", IMAGE)
    kinds = "yolo", "labelme", "coco", "geojson", "masks"
    yolo, labelme, coco, geojson, masks = (
        predict(run, photo, tmp_path / kind, "--format", kind) for kind in kinds
    )
    numbers = np.array(Image.open(masks / "a.png"))
    assert numbers.max() == len((yolo / "a.txt").read_text().splitlines()) == 6
    assert len(json.loads((labelme / "a.json").read_text())["shapes"]) == 6
    assert len(json.loads((geojson / "a.geojson").read_text())["features"]) == 6
    book = COCO(coco / "annotations.json")
    drawn = sum(number * book.annToMask(one) for number, one in book.anns.items())
    np.testing.assert_array_equal(drawn, numbers)
    data = DataSettings(format="yolo", root=yolo, train={"images": "../images", "labels": "."})
    dataset = list_dataset(data, tmp_path)
    read = dataset.splits["train"][0].read_labels(MASK.shape) > 0
    assert dataset.classes == ["background", "foreground"]
    assert (read & (numbers > 0)).sum() >= 0.98 * (read | (numbers > 0)).sum()


def test_a_stack_is_measured_in_its_own_unit(run, tmp_path):
    stack, facts = np.array([cells(seed)[0] for seed in range(3)]), {"axes": "ZYX", "unit": "um"}
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, resolution=(2, 2), metadata=facts)
    out = predict(run, tmp_path / "a.tif", tmp_path / "out", "--measure", "--stack", "slices")
    last = rows_of(out / "images.csv")[-1]
    assert (last["image"], last["objects"]) == ("a.tif/slice 0003.tif", "6")
    assert float(last["area"]) == int(last["pixels"]) / 4
    assert tifffile.imread(out / "objects/a.tif").max(axis=(1, 2)).tolist() == [6, 6, 6]


def test_a_large_map_gives_what_a_small_one_does(run, tmp_path, monkeypatch):
    values = np.tile(IMAGE.clip(1), (7, 4))
    values[:60, :60] = 0
    scene = write_map(tmp_path / "a.tif", values, nodata=0)
    options = "--measure", "--min-area", "20", "--format", "geojson"
    whole = predict(run, scene, tmp_path / "whole", *options)
    monkeypatch.setattr("jcseg_jax.model.inputs.LARGE_MAP", 0)
    monkeypatch.setattr(Finder, "objects", partialmethod(Finder.objects, pixels=1))
    bands = predict(run, scene, tmp_path / "bands", *options)
    for name in ("images.csv", "objects.csv", "a.geojson"):
        assert (whole / name).read_bytes() == (bands / name).read_bytes()
    objects, numbers = rows_of(bands / "objects.csv"), read_map(bands / "objects/a.tif")
    assert len(objects) == numbers.max() > 160 and not list(bands.glob(".*.part"))
    first = objects[0]
    assert float(first["area"]) == 100 * (numbers == 1).sum() and first["unit"] == "m"
    assert float(first["map_x"]) == pytest.approx(400_005 + 10 * float(first["centre_x"]))


def test_a_tall_map_is_measured_on_the_ground_window_by_window(run, tmp_path, monkeypatch):
    place = rasterio.Affine(0.1, 0, 10, 0, -0.1, 75)
    scene = write_map(tmp_path / "a.tif", np.tile(IMAGE, (7, 1)), place, "EPSG:4326")
    monkeypatch.setattr("jcseg_jax.model.inputs.LARGE_MAP", 0)
    monkeypatch.setattr(Finder, "objects", partialmethod(Finder.objects, pixels=1))
    out = predict(run, scene, tmp_path / "out", "--measure", "--format", "geojson")
    numbers, geod = read_map(out / "objects/a.tif"), Geod(ellps="WGS84")
    by_row = [
        geod.polygon_area_perimeter([0, 0.1, 0.1, 0], [top - 0.1, top - 0.1, top, top])[0]
        for top in 75 - 0.1 * np.arange(len(numbers))
    ]
    true = np.bincount(numbers.ravel(), np.repeat(by_row, numbers.shape[1]))
    objects, classes = (rows_of(out / name) for name in ("objects.csv", "images.csv"))
    np.testing.assert_allclose([float(row["area"]) for row in objects], true[1:], 1e-4)
    totals = [float(row["area"]) for row in classes]
    np.testing.assert_allclose(totals, [true[0], true[1:].sum()], 1e-4)
    features = [
        one["properties"] for one in json.loads((out / "a.geojson").read_text())["features"]
    ]
    drawn = np.bincount(*zip(*((one["object"], one["area_m2"]) for one in features), strict=True))
    np.testing.assert_allclose(drawn[1:], true[1:], 1e-4)


def test_a_column_of_means_holds_one_channel_in_whatever_order_the_files_have_them(run, tmp_path):
    model, levels = Segmenter.load(run), {"DAPI": 10, "GFP": 20, "RFP": 30, "Cy5": 40}
    named = model.inputs.reading.model_copy(update={"band_names": ("DAPI", "GFP", "RFP")})
    model.given(reading=named).save(tmp_path / "run")
    (tmp_path / "new").mkdir()
    for file, names in enumerate(["DAPI GFP RFP", "RFP DAPI GFP", "Cy5 GFP RFP DAPI"]):
        planes = np.uint8([IMAGE // 4 * 3 + levels[name] for name in names.split()])
        facts = {"axes": "CYX", "Channel": {"Name": names.split()}}
        tifffile.imwrite(tmp_path / f"new/{file}.tif", planes, ome=True, metadata=facts)
    out = predict(tmp_path / "run", tmp_path / "new", tmp_path / "out", "--measure")
    rows = rows_of(out / "objects.csv")
    assert {row["image"] for row in rows} == {"0.tif", "1.tif", "2.tif"}
    for row in rows:
        means = [float(row[f"mean_{band}"]) for band in (1, 2, 3, 4) if row[f"mean_{band}"]]
        np.testing.assert_allclose(np.diff(means), 10, atol=0.01)
    assert [*rows[0]][-3:] == ["mean_3", "mean_4", "unlike_training"]


def test_altered_tiles_keep_overexposed_cells_whole(monkeypatch):
    images, masks = map(list, zip(*map(cells, range(4)), strict=True))
    fit_decoder, seen = Decoder.fit, []

    def spy(data, start=None):
        seen.append({(type(tile).__name__, tile.image) for tile in data.tiles})
        return fit_decoder(data, start)

    monkeypatch.setattr(Decoder, "fit", spy)
    model = fit(images, masks, instances=True, recipe="fast", pixels={"scale": 1})

    def numbers(image, gain, split=None):
        labels = model.predict((gain * image).clip(0, 255).astype(np.uint8))
        return measure(labels, model, split=split).numbers

    assert overlaps_of(MASK, numbers(IMAGE, 1.0)).counts().tolist() == [6, 6, 6]
    # Overexposed outlines swell, so a pair often loses the neck that would part it.
    counts = []
    for image, mask in map(cells, range(100, 106)):
        clumps, found = ndimage.label(mask)[0], numbers(image, 3.0, split=False)
        counts.append(overlaps_of(clumps, found).counts())
        assert np.mean(found[mask > 0] > 0) > 0.97
    matched, true, counted = np.sum(counts, axis=0)
    assert matched == true == 24 and counted < 36  # Without altered tiles, there are hundreds.
    # An image's altered tiles are held out with it.
    assert len(seen[0]) == 2 * len({image for _, image in seen[0]}) == 6 and len(seen[1]) == 8
