import json
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from jcseg_jax import InputError, Segmenter, fit
from jcseg_jax.cli import main
from jcseg_jax.data.colours import palette
from jcseg_jax.export.legend import Legend
from jcseg_jax.export.predictions import write_predictions
from jcseg_jax.features.tiles import Resolution
from tests.helpers import save
from tests.paint.client import Client, as_training_reads, brush
from tests.rasters.scenes import (
    METRES,
    PLACE,
    QUICK,
    gdal,
    geo,
    patches,
    read_map,
    samples_of,
    told_by_band,
    write_map,
    write_shapes,
)

NAMES = "field <&>", "wood"
TRUTH, NEW = patches(0), patches(1)
CORNER = np.add.outer(range(128), range(128)) < 60


def with_hole(values, hole=CORNER, filler=0):
    return np.where(hole[..., None], np.uint16(filler), values)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("map")
    scene = write_map(folder / "scene.tif", told_by_band(TRUTH))
    labels = write_shapes(folder / "labels.geojson", samples_of(TRUTH, NAMES), "cover")
    fit(scene, labels, class_field="cover", **QUICK).save(folder / "run")
    return folder / "run"


def predict(run, source, out, *options):
    assert main(["predict", str(run), str(source), "--out", str(out), *options]) == 0


def test_a_map_comes_back_in_place_as_gdal_sees_it(run, tmp_path):
    scene = write_map(tmp_path / "new.gtif", with_hole(told_by_band(NEW)), nodata=0)
    predict(run, scene, tmp_path / "out", "--confidence")
    labels = read_map(tmp_path / "out" / "new.tif")
    np.testing.assert_array_equal(labels == 255, CORNER)
    assert np.mean((labels == NEW)[~CORNER]) > 0.93
    assert not (tmp_path / "out" / "new.png").exists()
    np.testing.assert_array_equal(read_map(tmp_path / "out/confidence/new.tif") == 0, CORNER)
    ours, theirs = (
        json.loads(gdal("gdalinfo", "-json", p)) for p in (tmp_path / "out/new.tif", scene)
    )
    for key in ("coordinateSystem", "geoTransform", "size"):
        assert ours[key] == theirs[key]
    (band,) = ours["bands"]
    assert (band["noDataValue"], band["block"], band["categories"]) == (255, [256, 256], [*NAMES])
    assert [one[:3] for one in band["colorTable"]["entries"][:2]] == palette(2).tolist()
    assert ours["metadata"]["IMAGE_STRUCTURE"]["COMPRESSION"] == "DEFLATE"


def test_polygons_cover_the_rasters_pixels_and_can_be_trained_on(run, tmp_path):
    scene = write_map(tmp_path / "scene.tif", with_hole(told_by_band(NEW)), nodata=0)
    predict(run, scene, tmp_path / "out", "--format", "geojson")
    path, labels = tmp_path / "out" / "scene.geojson", read_map(tmp_path / "out" / "scene.tif")
    assert "Polygon" in gdal("ogrinfo", "-so", "-al", path)
    features = json.loads(path.read_text())["features"]
    assert sum(one["properties"]["area_m2"] for one in features) == METRES**2 * np.sum(~CORNER)
    read = geo(tmp_path, labels=path)[1]["train"][0].labels()
    np.testing.assert_array_equal(read.astype(np.uint8), labels)


def test_what_lies_under_no_data_changes_nothing(run, tmp_path):
    model, values = Segmenter.load(run), told_by_band(NEW)
    dark, bright = (
        model.predict_proba(
            write_map(tmp_path / "a.tif", with_hole(values, filler=n), mask=~CORNER)
        )
        for n in (0, 60000)
    )
    np.testing.assert_array_equal(dark, bright)
    assert not dark[CORNER].any()
    beside = ~CORNER & np.roll(CORNER, 4, axis=0)
    assert np.mean((dark.argmax(axis=2) == model.predict(values))[beside]) > 0.9


def test_windows_give_what_the_whole_scene_does(run, tmp_path, monkeypatch):
    model = Segmenter.load(run)
    scorer = replace(model.scorer, resolution=Resolution(scale=0.9, tile=(128, 128)))
    replace(model, scorer=scorer).save(tmp_path / "run")
    hole = np.add.outer(range(300), range(700)) < 340
    scene = write_map(
        tmp_path / "a.tif", with_hole(told_by_band(patches(2, hole.shape)), hole), nodata=0
    )
    predict(tmp_path / "run", scene, tmp_path / "whole", "--confidence")
    monkeypatch.setattr("jcseg_jax.model.inputs.LARGE_MAP", 0)
    monkeypatch.setattr("jcseg_jax.model.large_map.STRIP_BYTES", 600_000)
    predict(tmp_path / "run", scene, tmp_path / "strips", "--confidence")
    for name in ("a.tif", "confidence/a.tif", "overlays/a.png"):
        whole, strips = (np.array(Image.open(tmp_path / own / name)) for own in ("whole", "strips"))
        np.testing.assert_array_equal(whole, strips)


@pytest.mark.parametrize("is_large", [False, True])
def test_corrections_of_a_window_reach_the_map_in_the_legends_terms(
    run, tmp_path, monkeypatch, is_large
):
    if is_large:
        monkeypatch.setattr("jcseg_jax.model.inputs.LARGE_MAP", 0)
    scene = write_map(tmp_path / "a.tif", with_hole(told_by_band(NEW)), nodata=0)
    predict(run, scene, tmp_path / "plain")
    legend = Legend([*NAMES, "pond"], [3, 1, 4], ["#010203", "#040506", "#070809"], 0, 0)
    masks = {scene / "50x20+10+30.tif": save(tmp_path / "m.png", np.full((20, 50), 4, np.uint8))}
    write_predictions(
        run, [scene], tmp_path / "out", measure=True, legend=legend, corrections=masks
    )
    expected = np.where(read_map(tmp_path / "plain/a.tif"), 1, 3)
    expected[30:50, 10:60] = 4
    np.testing.assert_array_equal(read_map(tmp_path / "out/a.tif"), expected * ~CORNER)
    (band,) = json.loads(gdal("gdalinfo", "-json", tmp_path / "out/a.tif"))["bands"]
    assert (band["noDataValue"], band["categories"]) == (0, ["", "wood", "", NAMES[0], "pond"])
    assert band["colorTable"]["entries"][4] == [7, 8, 9, 255]
    assert f"pond,{np.sum(~CORNER[30:50, 10:60])}," in (tmp_path / "out/objects.csv").read_text()


def test_an_object_that_was_drawn_in_two_windows_of_a_map_counts_once(run, tmp_path):
    scene, out = write_map(tmp_path / "a.tif", told_by_band(NEW)), tmp_path / "out"
    legend = Legend([*NAMES, "pond"], [3, 1, 4], ["#010203", "#040506", "#070809"], 0, 0)
    windows = [scene / f"20x10+{left}+30.tif" for left in (10, 30)]
    mask = save(tmp_path / "m.png", np.full((10, 20), 4, np.uint8))
    numbers = save(tmp_path / "n.png", np.tile(np.uint16([1] * 12 + [2] * 8), (10, 1)))
    painted = {
        "corrections": dict.fromkeys(windows, mask),
        "drawn": dict.fromkeys(windows, numbers),
    }
    write_predictions(run, [scene], out, measure=True, legend=legend, min_area=500, **painted)
    rows = (out / "objects.csv").read_text().split(",pond,")[1:]
    assert [row.split(",")[0] for row in rows] == ["120", "200", "80"]
    assert len(np.unique(read_map(out / "objects/a.tif")[30:40, 22:42])) == 1


def test_a_legend_that_qgis_added_to_stays_only_while_it_is_right(run, tmp_path):
    predict(run, scene := write_map(tmp_path / "a.tif", told_by_band(NEW)), out := tmp_path / "out")
    gdal("gdalinfo", "-stats", out / "a.tif")
    predict(run, scene, out, "--min-area", "9")
    assert "STATISTICS" in (out / "a.tif.aux.xml").read_text()
    with pytest.raises(InputError, match=r"a\.tif\.aux\.xml"):
        write_predictions(run, [scene], out, legend=Legend.counting(["x", "y"], -1))


def test_a_scene_in_the_output_folder_is_not_replaced(run, tmp_path):
    scene = write_map(tmp_path / "a.tif", told_by_band(NEW))
    before = scene.read_bytes()
    predict(run, scene, tmp_path, "--overwrite")
    assert scene.read_bytes() == before and read_map(tmp_path / "a-labels.tif").max() == 1


def test_one_band_files_give_one_map(run, tmp_path):
    for band, values in enumerate(np.moveaxis(told_by_band(NEW), 2, 0), 1):
        write_map(tmp_path / "scene" / f"LC08_B{band}.TIF", values)
    predict(run, tmp_path / "scene", tmp_path / "out")
    assert np.mean(read_map(tmp_path / "out" / "LC08.tif") == NEW) > 0.93


def test_without_the_extra_a_map_gives_its_png_and_a_warning(run, tmp_path, monkeypatch, capsys):
    scene = write_map(tmp_path / "a.tif", told_by_band(NEW), PLACE)
    monkeypatch.setattr("jcseg_jax.runtime.extras.find_spec", lambda _: None)
    predict(run, scene, tmp_path / "out")
    assert (tmp_path / "out" / "a.png").exists() and "pip install" in capsys.readouterr().err


def test_the_painter_opens_a_large_scene_by_windows_with_its_polygons(tmp_path, monkeypatch):
    truth = patches(3, (128, 256))
    hole = np.pad(CORNER, ((0, 0), (128, 0)))
    write_map(tmp_path / "scene.tif", with_hole(told_by_band(truth), hole), nodata=0)
    write_shapes(tmp_path / "labels.geojson", samples_of(truth))
    monkeypatch.setattr("jcseg_jax.data.inputs.LARGE_MAP", 0)
    monkeypatch.setattr("jcseg_jax.data.inputs._WINDOW_SIDE", 128)
    client = Client.on(tmp_path)
    try:
        assert client.call("open")["titles"][1] == "scene.tif/128x128+128+0.tif"
        client.until(lambda state: not state["importing"] and state["learned"] == 2)
        mask, shown = client.edit(1, brush(1 + int(truth[3, 250]), [(122, 3)])), client.predict(1)
    finally:
        client.painter.close()
    assert mask[110, 110] == 1 + truth[110, 238] and mask[100, 100] == 0
    np.testing.assert_array_equal(shown == 0, CORNER)
    assert np.mean((shown == 1 + truth[:, 128:])[~CORNER]) > 0.9
    classes, splits = as_training_reads(client.root)
    assert classes == ["field", "wood"]
    np.testing.assert_array_equal(splits["train"]["scene.tif/128x128+128+0.tif"] + 1, mask)
