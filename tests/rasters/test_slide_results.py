import csv
import json

import numpy as np
import pytest
import shapely
import tifffile
from PIL import Image

from jcseg_jax import InputError, fit
from jcseg_jax.cli import main
from jcseg_jax.export.predictions import write_predictions
from tests.helpers import save
from tests.paint.client import QUICK as OVERRIDES
from tests.paint.client import Client, as_training_reads, brush
from tests.rasters.scenes import QUICK, geo, pieced, read_map
from tests.rasters.slides import (
    NAMEPLATE,
    feature,
    ring,
    samples,
    section,
    shrunk,
    write_features,
    write_slide,
)

NEW = section(1)
TRUTH = np.zeros((256, 512), int)
TRUTH[:128, 128:256], TRUTH[:, 256:] = 1, 255


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("slide")
    slide = write_slide(folder / "a.svs", section())
    fit(slide, write_features(folder / "a.geojson", samples()), **QUICK).save(folder / "run")
    return folder / "run"


def command(*words):
    assert main([*map(str, words)]) == 0


def rows_of(path):
    return [*csv.DictReader(path.read_text("utf-8-sig").splitlines())]


@pytest.mark.parametrize("in_strips", [False, True])
def test_a_slide_is_measured_without_its_glass(run, tmp_path, monkeypatch, in_strips):
    if in_strips:
        monkeypatch.setattr("jcseg_jax.model.inputs.LARGE_MAP", 0)
        monkeypatch.setattr("jcseg_jax.model.large_map.STRIP_BYTES", 1 << 18)
    slide, out = write_slide(tmp_path / "b.svs", NEW), tmp_path / "out"
    command("predict", run, slide, "--out", out, "--measure", "--format", "geojson")
    labels = read_map(out / "b.tif")
    np.testing.assert_array_equal(labels == 255, TRUTH == 255)
    assert np.mean(labels == TRUTH) > 0.98
    with tifffile.TiffFile(out / "b.tif") as file:
        assert file.pages[0].get_resolution("micrometer") == pytest.approx((0.5, 0.5))
    stroma, tumor = rows_of(out / "images.csv")
    assert float(tumor["share"]) == pytest.approx(0.25, abs=0.02) and tumor["unit"] == "µm"
    assert float(stroma["area"]) + float(tumor["area"]) == 512**2
    objects = [row for row in rows_of(out / "objects.csv") if row["class"] == "Tumor"]
    largest = max(objects, key=lambda row: int(row["pixels"]))
    assert [float(largest[key]) for key in ("map_x", "map_y")] == pytest.approx([768, 256], abs=12)
    overlay = np.asarray(Image.open(out / "overlays/b.png").convert("RGB"))
    assert not (overlay == NAMEPLATE).all(axis=2).any()

    # QuPath needs a name and a colour, and refuses a polygon that is not valid.
    for part in json.loads((out / "b.geojson").read_text())["features"]:
        properties = part["properties"]
        assert properties["objectType"] == "annotation" and "id" not in part
        assert [*properties["classification"]] == ["name", "color"]
        assert shapely.geometry.shape(part["geometry"]).is_valid
    _, checked = geo(tmp_path, "b.svs", "out/b.geojson", resolution="2um")
    np.testing.assert_array_equal(pieced(checked["train"], TRUTH.shape) % 256, labels)


def test_neither_a_rim_nor_a_lumen_is_counted(run, tmp_path):
    picture, is_tissue = NEW.copy(), ring()[1]
    stroma = np.tile(NEW[:, :512], (1, 2, 1))
    picture[:, :1024] = np.where(is_tissue[..., None], stroma, NEW[:, 1024:])
    slide, out = write_slide(tmp_path / "b.svs", picture, quality=75), tmp_path / "out"
    command("predict", run, slide, "--out", out, "--measure")
    areas = [float(row["area"]) for row in rows_of(out / "images.csv")]
    assert areas == pytest.approx([is_tissue.sum() / 4, 0], abs=0.015 * is_tissue.sum() / 4)


def test_init_counts_windows_and_shapes(tmp_path, capsys):
    write_slide(tmp_path / "a.svs", NEW)
    write_features(tmp_path / "a.geojson", [*samples(), feature(shapely.box(0, 900, 50, 950))])
    command("init", tmp_path)
    said = " ".join("".join(capsys.readouterr()).split())
    assert "test windows of 1 slide and 2 classes" in said and "unlabelled: 1 shape in" in said


def test_another_scanners_slide_is_read_at_the_models_pixel_size(run, tmp_path):
    coarser = write_slide(tmp_path / "b.ome.tif", shrunk(NEW, 2), "ome", size=1)
    unsized = write_slide(tmp_path / "c.tif", NEW, "generic", size=None)
    outcome = write_predictions(run, [coarser, unsized], tmp_path / "out")
    assert len(outcome.failures) == 1 and "c.tif: states no pixel size" in outcome.failures[0]
    assert np.mean(read_map(tmp_path / "out/b.ome.tif") == TRUTH) > 0.98
    command("predict", run, unsized, "--out", tmp_path / "c", "--pixel-size", "0.5um", "--measure")
    assert np.mean(read_map(tmp_path / "c/c.tif") == TRUTH) > 0.98
    assert sum(float(row["area"]) for row in rows_of(tmp_path / "c/images.csv")) == 512**2


def test_a_photos_plain_sky_is_learned_and_predicted(run, tmp_path):
    photo = write_slide(tmp_path / "a.tif", NEW[:512, 768:1792], "generic", size=None)
    boxes = {"roof": shapely.box(0, 0, 200, 200), "sky": shapely.box(700, 0, 900, 200)}
    write_features(tmp_path / "a.geojson", [feature(box, name) for name, box in boxes.items()])
    _, checked = geo(tmp_path, "a.tif", "a.geojson")
    assert sum(chip.pixels for chip in checked["train"]).tolist() == [200**2] * 2
    command("predict", run, photo, "--out", tmp_path / "out", "--insist")
    assert read_map(tmp_path / "out/a.tif").max() < 255


@pytest.mark.parametrize("size, options", [(0.5, []), (None, ["--pixel-size", "0.5um"])])
def test_points_are_drawn_in_the_tissue_and_estimate_its_areas(
    run, tmp_path, monkeypatch, size, options
):
    if options:
        monkeypatch.setattr("jcseg_jax.model.inputs.LARGE_MAP", 0)
    slide, out = write_slide(tmp_path / "b.svs", NEW, size=size), tmp_path / "points"
    command("sample", run, slide, "--out", out, "--count", 60, *options)
    points = rows_of(out / "points.csv")
    assert all(point["image"].endswith("b.svs/downsample 4.tif") for point in points)
    answers = {p["point"]: TRUTH[int(p["row"]), int(p["column"])] for p in points}
    lines = (f"{point},{('Stroma', 'Tumor')[label]}" for point, label in answers.items())
    save(out / "points.csv", "\n".join(["point,answer", *lines]))
    command("estimate", out)
    assert sum(float(row["area"]) for row in rows_of(out / "estimate.csv")) == pytest.approx(512**2)


def test_the_painter_opens_the_tissue_with_its_annotations(tmp_path, monkeypatch):
    monkeypatch.setattr("jcseg_jax.data.inputs._WINDOW_SIDE", 256)
    write_slide(tmp_path / "a.svs", NEW)
    write_features(tmp_path / "a.geojson", samples())
    client, name = Client.on(tmp_path), "a.svs/downsample 4 256x256+0+0.tif"
    try:
        assert client.call("open")["titles"] == [name]
        assert client.call("overview", image=0)["width"] == 512
        client.until(lambda state: not state["importing"] and state["learned"] == 1)
        mask, shown = client.edit(0, brush(2, [(200, 230)])), client.predict(0)
    finally:
        client.painter.close()
    assert [mask[20, 20], mask[20, 150], mask[130, 20]] == [1, 2, 0]
    assert np.mean(shown == 1 + TRUTH[:, :256]) > 0.9
    np.testing.assert_array_equal(as_training_reads(client.root)[1]["train"][name] + 1, mask)
    with pytest.raises(InputError, match="other windows than those that are painted"):
        Client.on(tmp_path, (*OVERRIDES, "data.resolution=1um"))


def test_the_painter_verifies_and_measures_the_same_tissue_at_a_given_size(run, tmp_path):
    write_slide(tmp_path / "a.svs", shrunk(NEW, 4), size=None)
    client = Client.on(tmp_path, model=run)
    try:
        assert client.predict(0).all()
        client.call("draw_sample", count=60, pixel_size="2um")
        client.until(lambda state: "outcome" in state["job"])
        client.job("measure", pixel_size="2um")
    finally:
        client.painter.close()
    assert max(int(p["column"]) for p in rows_of(client.root / "samples/1/points.csv")) < 256
    assert sum(float(r["area"]) for r in rows_of(client.root / "predictions/images.csv")) == 512**2


def test_the_painter_takes_annotations_at_any_resolution(tmp_path):
    write_slide(tmp_path / "a.svs", NEW)
    write_features(tmp_path / "a.geojson", samples())
    client = Client.on(tmp_path, (*OVERRIDES, "data.resolution=4um"))
    try:
        mask = client.edit(0)
    finally:
        client.painter.close()
    assert mask.shape == (128, 256) and np.bincount(mask.ravel())[1:].tolist() == [4 * 25**2] * 2
    assert [mask[10, 10], mask[10, 75]] == [1, 2]


def test_the_painter_reads_slides_as_its_model_does_unless_told_or_painted(run, tmp_path):
    write_slide(tmp_path / "in/a.svs", NEW[:512, :512])

    def downsample(out, *overrides, paints=False, **options):
        client = Client.on(tmp_path / "in", (*OVERRIDES, *overrides), out=tmp_path / out, **options)
        try:
            if paints:
                client.edit(0, brush(1, [(20, 20)]))
            (title,) = client.call("open")["titles"]
        finally:
            client.painter.close()
        return int(title.split()[1])

    assert [downsample("a"), downsample("a", model=run), downsample("a")] == [2, 4, 4]
    assert downsample("b", "data.resolution=4um", model=run) == downsample("b", model=run) == 8
    assert downsample("c", paints=True) == downsample("c", model=run) == 2


def test_a_correction_keeps_its_downsample(run, tmp_path):
    slide, out = write_slide(tmp_path / "b.svs", NEW), tmp_path / "out"
    mask = save(tmp_path / "mask.png", np.ones((16, 16), np.uint8))
    write_predictions(run, [slide], out, corrections={slide / "downsample 8 16x16+8+96.tif": mask})
    labels = read_map(out / "b.tif")
    assert labels.shape == (128, 256) and labels[96:112, 8:24].all()
