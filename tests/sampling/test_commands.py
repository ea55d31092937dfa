import csv
import re
import shutil
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyogrio.raw
import pytest
import rasterio
import shapely
import tifffile
from PIL import Image

from jcseg_jax import Calibration, Segmenter
from jcseg_jax.cli import main
from jcseg_jax.model import inputs, large_map
from jcseg_jax.sampling import sources
from jcseg_jax.sampling.folder import FORMAT_VERSION, SampleFolder
from tests.helpers import ROOT, save
from tests.manual import blocks
from tests.rasters.scenes import CRS, PLACE, square, write_map, write_shapes
from tests.sampling.scenes import scenes, shares_of

TRUTHS, CHANCES = scenes()
LABELS = [chances.argmax(axis=2).astype(np.uint8) for chances in CHANCES]
NAMES = ["field", "forêt", "=pond", "road, paved"]
FILES = ["maps/before/a.png", "maps/after/b.png", "maps/after/c.png"]


@pytest.fixture(autouse=True)
def label_maps(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, labels in zip(FILES, LABELS, strict=True):
        save(tmp_path / name, labels)
    save(tmp_path / "classes.txt", "\n".join(NAMES))


def run(line):
    assert main(line.split()) == 0


def refused(line, capsys):
    assert main(line.split()) == 2
    return capsys.readouterr().err


def read(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def write(path, rows, encoding="utf-8", **dialect):
    with open(path, "w", encoding=encoding, newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), **dialect)
        writer.writeheader()
        writer.writerows(rows)


def truth_at(row):
    return TRUTHS[FILES.index(row["image"])][int(row["row"]), int(row["column"])]


def answer(path="out/points.csv", meaning=lambda row: NAMES[truth_at(row)]):
    write(path, rows := [row | {"answer": meaning(row)} for row in read(path)])
    return rows


def answered(options=""):
    run(f"sample maps --out out --count 60 --classes classes.txt {options}")
    return answer()


def column(rows, name):
    return np.array([float(row[name] or "nan") for row in rows])


def counted_areas():
    folder = SampleFolder.load(Path("out"))
    areas = np.bincount(folder.sample.pool["predicted"], folder.sample.pool["area"])
    return dict(zip(folder.facts.classes, areas, strict=False))


def test_from_label_maps_to_a_number_to_publish(tmp_path, capsys):
    rows = answered("--groups folders --pixel-size 0.5um")
    assert list(rows[0]) == ["point", "image", "row", "column", "answer"]
    write("out/points.csv", [rows[0] | {"answer": "?"}, *rows[1:]])
    shutil.rmtree("maps")
    run("sample out --more 140")
    answer("out/points-2.csv")
    run("estimate out")

    table = read("out/estimate.csv")
    assert [row["class"] for row in table[:4]] == ["field", "forêt", "'=pond", "road, paved"]
    for group, truths in {"(all)": TRUTHS, "before": TRUTHS[:1], "after": TRUTHS[1:]}.items():
        part, areas = [row for row in table if row["group"] == group], np.size(truths) / 4
        truth = shares_of(truths)
        assert np.all((column(part, "low") <= truth) & (truth <= column(part, "high")))
        told = areas * (1 - column(part, "cannot_tell"))
        np.testing.assert_allclose(column(part, "area"), column(part, "share") * told, 1e-5)
    assert (table[0]["unit"], table[0]["points"]) == ("µm", "200")
    difference = column(table[4:8], "share") - column(table[8:], "share")
    found = read("out/differences.csv")
    assert (found[0]["group"], found[0]["minus"]) == ("after", "before")
    np.testing.assert_allclose(column(found, "difference"), difference, atol=1e-6)

    weighted = [row for row in read("out/answers.csv") if row["answer"] != "?"]
    is_field = [row["answer"] == "field" for row in weighted]
    share = np.average(is_field, weights=column(weighted, "weight"))
    assert share == pytest.approx(float(table[0]["share"]), 1e-5)
    methods = (tmp_path / "out/methods.txt").read_text("utf-8")
    for words in ("200 pixels of 3 images", "not be told at 1 point", f"field {share:.1%} ("):
        assert words in methods
    assert f"in µm² were: field {round(float(table[0]['area']), -1):,.0f} (" in methods
    assert f"after minus before was: field {100 * difference[0]:+.1f} (" in methods
    assert Image.open("out/estimate.png").width > 500
    assert "Cannot tell: " in capsys.readouterr().out
    assert not (tmp_path / "out/calibration.json").exists()


@pytest.mark.parametrize(
    "saved",
    [
        lambda rows: write("out/points.csv", rows, "utf-16", delimiter="\t"),
        lambda rows: write("out/points.csv", rows, "cp1252"),
        lambda rows: write("out/points.csv", rows[::-1], delimiter=";", quoting=csv.QUOTE_ALL),
        lambda rows: write(
            "out/points.csv",
            [
                {"Note": "a;b", " Answer": f" {row['answer'].upper()} ", "POINT": row["point"]}
                for row in rows + rows[:2]
            ],
        ),
        lambda rows: write("out/points.csv", [r | {"answer": f"'{r['answer']}"} for r in rows]),
    ],
)
def test_a_table_as_spreadsheets_save_it_means_the_same(saved):
    rows = answered()
    expected = SampleFolder.load(Path("out")).answers(NAMES, 60)
    assert expected == [truth_at(row) for row in rows]
    saved(rows)
    assert SampleFolder.load(Path("out")).answers(NAMES, 60) == expected


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows[:-2], r"no answer for 2 points: ....-0059, ....-0060.*--first 58"),
        (lambda rows: [row | {"answer": ""} for row in rows], "no answer for 60 points"),
        (lambda rows: [rows[0] | {"answer": "feld"}], "line 2: 'feld' is no class.*'field'"),
        (lambda rows: [row | {"answer": "1"} for row in rows], "60 such answers"),
        (lambda rows: [*rows, rows[0] | {"answer": "?"}], "line 62: .* another answer in .*line 2"),
        (lambda rows: [rows[0] | {"point": "aaaa-0001"}], "is no point of this sample"),
        (
            lambda rows: [a | {"point": b["point"]} for a, b in zip(rows, rows[::-1], strict=True)],
            "line 2: .*-0060 lies in .*sorted without",
        ),
        (lambda rows: [{"point": row["point"]} for row in rows], "needs a header"),
        (lambda rows: [row | {"answer": "?"} for row in rows], "all say 'cannot tell'"),
    ],
)
def test_bad_answers_are_named_and_nothing_is_lost(change, message, tmp_path, capsys):
    write("out/points.csv", change(answered()))
    before = {path: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    assert re.search(message, refused("estimate out", capsys))
    assert {path: path.read_bytes() for path in (tmp_path / "out").iterdir()} == before


def test_the_first_points_and_a_new_class():
    rows = answered()
    write("out/points.csv", [rows[0] | {"answer": "Snow"}, *rows[1:40]])
    run("estimate out --first 40 --new-classes snow")
    snow = read("out/estimate.csv")[4]
    assert (snow["class"], snow["points"], snow["counted_share"]) == ("snow", "40", "0")
    assert float(snow["share"]) > 0


def test_answers_and_edited_results_are_never_replaced(tmp_path, capsys):
    rows = answered()
    assert "--more" in refused("sample maps --out out", capsys)
    mine = save(tmp_path / "out/points-2.csv", "mine")
    assert "in the way" in refused("sample out --more 5", capsys)
    run("sample out --more 0")
    edited = save(tmp_path / "out/methods.txt", "mine")
    assert "methods.txt" in refused("estimate out", capsys)
    assert (read("out/points.csv"), mine.read_text(), edited.read_text()) == (rows, "mine", "mine")
    (tmp_path / "out/points.csv").unlink()
    run("sample out --more 0")
    assert answer() == rows


def test_label_maps_in_colours_in_a_stack_and_with_void(tmp_path):
    colours = np.array([[0, 0, 0], [255, 0, 0], [0, 0, 255], [9, 9, 9]], np.uint8)
    save(tmp_path / "other/colours.png", colours[LABELS[0]])
    tifffile.imwrite("other/stack.tif", np.array(LABELS) * 9, imagej=True, metadata={"axes": "ZYX"})
    run("sample other --out out --void 27")
    first, every = np.bincount(LABELS[0].ravel()), np.bincount(np.ravel(LABELS))
    assert counted_areas() == pytest.approx(
        {"0": first[0] + every[0], "#ff0000": first[1], "#0000ff": first[2]}
        | {"9": first[3] + every[1], "18": every[2]}
    )
    assert "other/stack.tif/slice 0003.tif" in {row["image"] for row in read("out/points.csv")}


def test_a_map_gets_a_layer_that_a_gis_fills_in(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "_WINDOW_SIDE", 25)
    labels = np.where(np.arange(64) < 60, LABELS[0] + 10, 0).astype(np.uint8)
    write_map(tmp_path / "map.tif", labels, nodata=0)
    zones = [(square(0, 0, 32), "north"), (square(0, 32, 20), "south"), (square(40, 40), "south")]
    write_shapes(tmp_path / "zones.geojson", zones, "district")
    run("sample map.tif --out out --count 80 --groups zones.geojson --field district")
    facts, _, shapes, (points, _) = pyogrio.raw.read("out/points.gpkg")
    assert rasterio.CRS.from_user_input(facts["crs"]) == CRS
    with rasterio.open("map.tif") as file:
        values = np.ravel([*file.sample(shapely.get_coordinates(shapely.from_wkb(shapes)))])
    # The rest are answered in the table. A GIS may store the column as numbers.
    half = shapes[:40], [points[:40], values[:40].astype(float)], ["point", "answer"]
    pyogrio.raw.write("out/points.gpkg", *half, layer="points", crs=CRS, geometry_type="Point")
    rest = read("out/points.csv")[40:]
    write("out/points.csv", [r | {"answer": labels[int(r["row"]), int(r["column"])]} for r in rest])
    run("estimate out")
    table = read("out/estimate.csv")
    assert {(row["accuracy"], row["unit"]) for row in table} == {("1", "m")}
    for group, pixels in {"north": 32**2, "south": 20**2 + 12**2}.items():
        areas = column([row for row in table if row["group"] == group], "area")
        assert areas.sum() == pytest.approx(100 * pixels)


@pytest.mark.parametrize("kind", ["alpha", "mask", "nan"])
@pytest.mark.parametrize("options", ["", "--classes classes.txt"])
def test_what_a_map_marks_as_no_data_is_left_out(kind, options, tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "_WINDOW_SIDE", 25)
    seen = np.tile(np.uint8(255) * (np.arange(64) >= 30), (64, 1))
    values, profile = {
        "alpha": (np.dstack([LABELS[0], seen]), {"alpha": "yes"}),
        "mask": (LABELS[0], {"mask": seen}),
        "nan": (np.where(seen, LABELS[0], np.nan), {}),
    }[kind]
    write_map(tmp_path / "map.tif", values, **profile)
    run(f"sample map.tif --out out {options}")
    pixels = np.bincount(LABELS[0][:, 30:].ravel())
    assert sorted(counted_areas().values()) == pytest.approx(sorted(100 * pixels[pixels > 0]))


def test_each_pixel_counts_with_its_area_on_the_ground(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "_WINDOW_SIDE", 50)
    polar = np.repeat(np.arange(90) < 60, 120).reshape(90, 120).astype(np.uint8)
    write_map(tmp_path / "globe/a.tif", polar, rasterio.Affine(1, 0, 0, 0, -1, 90), "EPSG:4326")
    write_map(tmp_path / "globe/b.tif", 0 * polar + 2, PLACE)
    run("sample globe --out out --groups files")
    areas = counted_areas()
    assert areas["0"] == pytest.approx(areas["1"], 0.01)  # Half of a hemisphere is beyond 30°.
    assert areas["2"] == pytest.approx(90 * 120 * 100)
    rows = [row for row in read("out/points.csv") if row["image"] == "globe/b.tif"]
    np.testing.assert_allclose(column(rows, "map_y"), 45.14, atol=0.01)


def test_a_large_label_map_is_read_in_flat_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "_WINDOW_SIDE", 256)

    def peak(times):
        write_map(tmp_path / f"{times}.tif", np.tile(LABELS[0], (times, times)), tiled=True)
        tracemalloc.start()
        run(f"sample {times}.tif --out out{times}")
        return (tracemalloc.get_traced_memory()[1], tracemalloc.stop())[0]

    assert peak(16) * 1.3 > peak(40)


def test_a_models_sample_has_its_predictions_also_strip_by_strip(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests/saved/version_8/model", "run/model")
    image = np.load(ROOT / "tests/saved/version_8/predictions.npz")["images"][0]
    image = np.tile(image, (1, 1 + 300 // image.shape[1], 1))
    image[:5] = -9999
    write_map(tmp_path / "scene.tif", image, nodata=-9999)
    model = Segmenter.load("run")
    labels, chances = model.predict("scene.tif"), model.predict_proba("scene.tif")
    monkeypatch.setattr(inputs, "LARGE_MAP", 100)
    monkeypatch.setattr(large_map, "STRIP_BYTES", 1)
    run("sample run scene.tif --out out --count 50")
    pool = SampleFolder.load(tmp_path / "out").sample.pool
    assert np.mean(pool["predicted"] == labels[pool["row"], pool["column"]]) > 0.999
    np.testing.assert_allclose(pool["probabilities"], chances[pool["row"], pool["column"]], 0, 0.01)
    assert pool["area"].sum() == pytest.approx(100 * np.sum(labels >= 0))

    shutil.rmtree("run")
    answer(meaning=lambda row: "wood")
    run("estimate out")
    field, wood = -Calibration.load("out").a
    assert wood > field


def test_a_samples_calibration_labels_maps_of_its_own_model_only(tmp_path, capsys):
    shutil.copytree(ROOT / "tests/saved/version_8/model", "run/model")
    image = np.load(ROOT / "tests/saved/version_8/predictions.npz")["images"][0]
    write_map(tmp_path / "scene.tif", image)
    model, line = Segmenter.load("run"), "predict run scene.tif --out better --calibration"
    chances = model.predict_proba("scene.tif", "mean_iou")
    run("sample run scene.tif --out out --calibration mean_iou")
    assert "Run `jcseg estimate`" in refused(f"{line} out", capsys)

    def with_wood_at(share):
        is_wood = chances[..., 1] > np.quantile(chances[..., 1], 1 - share)
        return lambda row: "wood" if is_wood[int(row["row"]), int(row["column"])] else "field"

    for share in (0.3, 0.7):  # Other answers must not be skipped as done.
        answer(meaning=with_wood_at(share))
        run("estimate out")
        run(f"{line} out")
        labels = tifffile.imread("better/scene.tif")
        assert np.mean(labels == Calibration.load("out").apply(chances)) > 0.999
        assert abs(labels.mean() - share) < abs(chances.argmax(axis=2).mean() - share) - 0.002

    run("sample run scene.tif --out again --calibration out")
    answer("again/points.csv", with_wood_at(0.3))
    run("estimate again")
    run(f"{line} again")
    twice = np.argmax(Calibration.load("again").a * Calibration.load("out").a * chances, axis=2)
    assert np.mean(tifffile.imread("better/scene.tif") == twice) > 0.999

    replace(model, temperatures={}).save("run", overwrite=True)
    assert "is not from `jcseg sample` of the model" in refused(f"{line} out", capsys)


def test_a_size_without_a_unit_leaves_the_resampling_to_the_file(tmp_path):
    shutil.copytree(ROOT / "tests/saved/version_8/model", "run/model")
    image = np.load(ROOT / "tests/saved/version_8/predictions.npz")["images"][0]
    write_map(tmp_path / "scene.tif", image, PLACE @ rasterio.Affine.scale(0.5))
    run("sample run scene.tif --out out --count 20 --pixel-size 2")
    pool = SampleFolder.load(tmp_path / "out").sample.pool
    chances = Segmenter.load("run").predict_proba("scene.tif")[pool["row"], pool["column"]]
    np.testing.assert_allclose(pool["probabilities"], chances, atol=1e-5)


def test_a_model_samples_each_slice_of_a_stack(tmp_path):
    shutil.copytree(ROOT / "tests/saved/version_8/model", "run/model")
    image = np.load(ROOT / "tests/saved/version_8/predictions.npz")["images"][0]
    slices = np.moveaxis([image, image[::-1]], 3, 1)
    tifffile.imwrite("stack.tif", slices, photometric="minisblack", metadata={"axes": "ZCYX"})
    run("sample run stack.tif --out out")
    folder, labels = SampleFolder.load(tmp_path / "out"), Segmenter.load("run").predict("stack.tif")
    assert folder.facts.images == ["stack.tif/slice 0001.tif", "stack.tif/slice 0002.tif"]
    assert [labels[place] for place in folder.sample.places] == [*folder.sample.points["predicted"]]


def test_the_results_of_predict_are_label_maps(tmp_path):
    shutil.copytree(ROOT / "tests/saved/outputs_2", "predicted")
    run("sample predicted --out out --count 20")
    assert SampleFolder.load(tmp_path / "out").facts.images == [
        "predicted/a.png",
        "predicted/b.png",
    ]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sample maps", "Give --out"),
        ("sample maps --more 5", "holds no sample"),
        ("estimate nowhere", "holds no sample"),
        ("sample nowhere --out out", "nowhere"),
        ("sample maps maps --out out", "holds no model"),
        (f"sample {ROOT}/tests/saved/version_8 --out out", "holds a model"),
        ("sample photo.jpg --out out", "no label map"),
        ("sample photo.png --out out", "over 100 values"),
        ("sample maps --out out --classes two.txt", "has the value 2"),
        ("sample maps --out out --void 1 2 3", "only one class"),
        ("sample maps --out out --count 1", "at least 2"),
        ("sample maps --out out --groups zones.geojson", "--field to one of: class, area"),
        ("sample maps --out out --groups zones.geojson --field class", "has no CRS"),
        ("sample maps --out out --groups subfolders", "subfolders"),
        ("sample mixed --out out", "one --pixel-size"),
        ("estimate damaged", "cannot be read as a sample"),
    ],
)
def test_bad_input_is_refused(line, message, tmp_path, capsys):
    photo = np.random.default_rng(0).integers(256, size=(20, 20, 3), dtype=np.uint8)
    files = {"photo.jpg": photo, "photo.png": photo, "mixed/a.png": LABELS[0], "two.txt": "a\nb"}
    for name, content in (files | {"damaged/sample.npz": b"PK\x03\x04"}).items():
        save(tmp_path / name, content)
    write_map(tmp_path / "mixed/b.tif", LABELS[0])
    write_shapes(tmp_path / "zones.geojson", [(square(0, 0), "a")])
    assert message in refused(line, capsys)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_each_format_version_opens_and_estimates_as_it_did(version):
    shutil.copytree(saved := ROOT / f"tests/saved/sample_{version}", "out")
    run("estimate out --overwrite")
    for new, old in zip(read("out/estimate.csv"), read(saved / "estimate.csv"), strict=True):
        if version == 1:  # Its saved areas wrongly took in what could not be told.
            old["area"] = float(old["area"]) * (1 - float(old["cannot_tell"]))
            assert float(new["area_low"]) <= old["area"] <= float(new["area_high"])
            del old["area_low"], old["area_high"]
        for name, cell in old.items():
            assert new[name] == cell or float(new[name]) == pytest.approx(float(cell), 1e-5), name
    run("sample out --more 10")
    assert len(points := read("out/points-3.csv")) == 10
    if version == 1:  # It is of a map, and the second is of NIfTI volumes.
        assert len(pyogrio.raw.read("out/points-3.gpkg")[2]) == 10
    else:
        assert all(int(point["voxel_i"]) == 15 - int(point["column"]) for point in points)


def test_the_manual(tmp_path):
    shutil.copytree(ROOT / "tests/saved/version_8/model", "run/model")
    image = np.load(ROOT / "tests/saved/version_8/predictions.npz")["images"][0]
    write_map(tmp_path / "photos/scene.tif", image)
    shutil.copytree("maps", "label_maps")
    names = {}
    for language, block in blocks("verify.md"):
        if language == "python":
            exec(block, names)
            continue
        if "estimate" in block:
            answer("checked/points.csv", lambda row: "wood")
        run(block.removeprefix("jcseg"))
    assert names["estimate"].low[1] < names["truth"].mean() < names["estimate"].high[1]
    assert len(read("checked/points-2.csv")) == 200
