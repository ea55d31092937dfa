"""A folder of predictions stays consistent, whatever is predicted into it and however it ends."""

import csv
import json
import shutil
import threading
from functools import cache

import numpy as np
import pytest
import tifffile
from PIL import Image

from jcseg_jax import Segmenter
from jcseg_jax.cli import main
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.export.legend import Legend
from jcseg_jax.export.predictions import write_predictions
from jcseg_jax.export.writer import Writer
from jcseg_jax.model.segmenter import Labelled
from jcseg_jax.store.outputs import exclusively
from tests.helpers import ROOT, save
from tests.store.kills import states_at_each_step

SAVED = ROOT / "tests/saved"
GRASS, GRAVEL = SAVED / "version_3", SAVED / "version_5"
_load = cache(Segmenter.load)


@pytest.fixture(autouse=True)
def labelled(monkeypatch, tmp_path):
    """The images labelled so far. Bright pixels are grass to one model, and gravel to the other."""
    images = []

    def label(model, image, *_):
        images.append(image)
        labels = (image.rgb[..., 0] > 128) * np.int16(1 if model.mask_style is None else 2)
        yield Labelled(Window.whole(image.shape), labels, np.full(image.shape, 200, np.uint8))

    monkeypatch.setattr(Segmenter, "label", label)
    monkeypatch.setattr(Segmenter, "load", _load)
    monkeypatch.chdir(tmp_path)
    for name, count in {"day1/a": 1, "day1/b": 2, "day2/a": 3}.items():
        save(tmp_path / f"{name}.png", dots(count))
    return images


def dots(count):
    image = np.full((8, 24, 3), 60, np.uint8)
    for index in range(count):
        image[2:4, 4 * index : 4 * index + 2] = 200
    return image


def predict(text, run=GRASS, out="o"):
    return main(["predict", str(run), *text.split(), "--out", str(out)])


def visible(folder):
    files = {p.relative_to(folder).as_posix(): p for p in folder.rglob("*") if p.is_file()}
    return {name: path.read_bytes() for name, path in files.items() if "/." not in f"/{name}"}


def rows(path):
    with path.open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def marked(folder):
    """For each image in the table its marked pixels, which must be those of all the masks."""
    tabled, images = {}, {}
    for row in rows(folder / "images.csv"):
        stem = row.get("stem") or row["image"].removesuffix(".png").split("/")[-1]
        tabled.setdefault(stem, []).append(int(row["pixels"]))
        images[row["image"]] = sum(tabled[stem][1:])
    masks = {path.stem: np.ravel(Image.open(path)) for path in folder.glob("*.png")}
    assert tabled == {stem: np.bincount(own, minlength=7).tolist() for stem, own in masks.items()}
    return images


@pytest.mark.parametrize("second", ["day2 --measure", "day2"])
def test_another_image_of_the_same_name_replaces_no_mask(tmp_path, second):
    assert predict("day1 --measure") == 0
    first = visible(out := tmp_path / "o")
    assert predict(second) == predict("day1 --measure") == predict(second) == 0
    assert visible(out)["a.png"] == first["a.png"]
    assert sorted(path.name for path in out.glob("*.png")) == ["a-2.png", "a.png", "b.png"]
    assert marked(out) == {"day1/a.png": 4, "day1/b.png": 8, "day2/a.png": 12}
    assert [row["stem"] for row in rows(out / "objects.csv") if row["class"] == "grass"] == [
        *("a", "b", "b", "a-2", "a-2", "a-2")
    ]


def test_what_is_done_is_skipped_also_after_a_move(tmp_path, labelled, capsys):
    predict("day1 --measure")
    stamps = {path: path.stat().st_mtime_ns for path in (tmp_path / "o").glob("[!.]*")}
    (tmp_path / "day1").rename("moved")
    assert predict("moved --measure") == predict("moved") == 0 and len(labelled) == 2
    assert "Skipped 2 images already done" in capsys.readouterr().out
    assert stamps == {path: path.stat().st_mtime_ns for path in stamps}
    save(tmp_path / "moved/a.png", dots(4))
    (tmp_path / "o/overlays/b.png").unlink()
    assert predict("moved --measure") == 0 and len(labelled) == 4
    assert marked(tmp_path / "o") == {"a.png": 16, "b.png": 8}


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ({"a.png": "z.png"}, {"z.png": 4, "b.png": 8}),
        ({"a.png": "A.png"}, {"A.png": 4, "b.png": 8}),
        ({"a.png": "a.PNG"}, {"a.PNG": 4, "b.png": 8}),
        ({"a.png": "b.png"}, {"b.png": 4}),
        ({"b.png": "c.png", "a.png": "b.png"}, {"b.png": 4, "c.png": 8}),
    ],
)
def test_a_renamed_image_counts_once(tmp_path, names, expected):
    predict("day1 --measure")
    for old, new in names.items():
        (tmp_path / "day1" / old).replace(tmp_path / "day1" / new)
    assert predict("day1 --measure") == predict("day1 --measure", out="fresh") == 0
    assert visible(tmp_path / "o") == visible(tmp_path / "fresh")
    grass = [row for row in rows(tmp_path / "o/images.csv") if row["class"] == "grass"]
    assert {row["image"]: int(row["pixels"]) for row in grass} == expected


def test_a_renamed_image_stays_measured_and_a_corrected_mask_stays(tmp_path, capsys):
    predict("day2 --measure")
    mine = save(tmp_path / "o/a.png", "mine")
    (tmp_path / "day2/a.png").rename(tmp_path / "day2/z.png")
    assert predict("day2") == 0 and mine.read_text() == "mine"
    assert [row["image"] for row in rows(tmp_path / "o/objects.csv")].count("z.png") >= 3
    notes = capsys.readouterr().err
    assert "z.png: was a.png" in notes and "a.png: is of an earlier" in notes


def test_an_image_is_renamed_although_another_has_taken_its_place(tmp_path):
    predict("day1 --measure")
    (tmp_path / "day1/a.png").rename(tmp_path / "day1/z.png")
    save(tmp_path / "day1/a.png", dots(5))
    assert predict("day1/z.png") == 0 and marked(tmp_path / "o") == {"b.png": 8, "z.png": 4}


def test_a_copy_counts_too_and_a_deleted_image_keeps_its_results(tmp_path):
    predict("day1 --measure")
    shutil.copy(tmp_path / "day1/a.png", tmp_path / "day1/z.png")
    (tmp_path / "day1/b.png").unlink()
    assert predict("day1/z.png") == 0
    assert marked(tmp_path / "o") == {"a.png": 4, "b.png": 8, "z.png": 4}


@pytest.mark.parametrize(
    ("options", "run"),
    [("", GRAVEL), ("--min-area 2", GRASS), ("--calibration platt", GRASS), ("--insist", GRASS)],
)
def test_another_model_or_option_leaves_nothing_of_the_earlier(tmp_path, labelled, options, run):
    predict("day1 --measure --confidence")
    assert predict(f"day1 {options}", run) == predict(f"day1 {options}", run, "fresh") == 0
    assert len(labelled) == 6 and visible(tmp_path / "o") == visible(tmp_path / "fresh")


def test_the_tables_follow_one_image_that_is_labelled_again(tmp_path, capsys):
    predict("day1 --measure")
    assert predict("day1/b.png", GRAVEL) == 0 and "another model" in capsys.readouterr().err
    assert marked(tmp_path / "o") == {"a.png": 4, "b.png": 8}
    assert {row["class"] for row in rows(tmp_path / "o/objects.csv")} == {"sky", "grass", "gravel"}


def test_formats_of_the_same_labels_lie_side_by_side_and_coco_has_all_images(tmp_path):
    assert predict("day1") == predict("day1 --format coco") == predict("day2 --format coco") == 0
    coco = json.loads((tmp_path / "o/annotations.json").read_text())
    names = {image["id"]: image["file_name"] for image in coco["images"]}
    areas = {names[own["image_id"]]: own["area"] for own in coco["annotations"] if own["area"] < 99}
    assert areas == {"day1/a.png": 4, "day1/b.png": 8, "day2/a.png": 12}
    assert (tmp_path / "o/b.png").exists()


def test_results_that_one_legend_or_table_cannot_describe_are_refused(tmp_path, capsys):
    manifest = shutil.copytree(GRASS, tmp_path / "other") / "model/manifest.json"
    manifest.write_text(manifest.read_text().replace('"grass"', '"lawn"'))
    predict("day1 --format yolo")
    before = visible(tmp_path / "o")
    assert predict("day2 --format yolo", tmp_path / "other") == predict("day2 --measure") == 2
    errors = capsys.readouterr().err
    assert "(a, b), in which values stand for other" in errors and "would leave out" in errors
    assert visible(tmp_path / "o") == before
    assert predict("day1 day2 --format yolo", tmp_path / "other") == 0
    assert "lawn" in (tmp_path / "o/data.yaml").read_text()


def test_an_image_that_fails_keeps_its_results(tmp_path):
    predict("day1 --measure")
    before = visible(tmp_path / "o")
    save(tmp_path / "day1/a.png", "junk")
    assert predict("day1 --measure") == 2 and visible(tmp_path / "o") == before
    assert predict("day1/a.png", out="new") == 2 and not (tmp_path / "new").exists()


def test_changed_files_stay_and_are_not_described(tmp_path, capsys):
    predict("day1 --measure --confidence")
    mine = [save(tmp_path / "o" / name, "mine") for name in ("a.png", "confidence/b.png", "n.txt")]
    assert predict("day1/b.png day2 --measure", GRAVEL) == 0
    assert {path.read_text() for path in mine} == {"mine"}
    assert {row["stem"] for row in rows(tmp_path / "o/images.csv")} == {"a-2", "b"}
    notes = capsys.readouterr().err
    assert "the labels of a were changed" in notes and "b.png: is of an earlier" in notes


def test_a_folder_that_was_emptied_starts_afresh(tmp_path):
    predict("day1 --measure --format coco")
    for name in visible(tmp_path / "o"):
        (tmp_path / "o" / name).unlink()
    assert predict("day2") == 0 and set(visible(tmp_path / "o")) == {"a.png", "overlays/a.png"}


def test_results_among_their_images_are_no_inputs(tmp_path, labelled):
    save(tmp_path / "photos/a.bmp", dots(1))
    assert predict("photos", out="photos") == predict("photos", out="photos") == 0
    assert len(labelled) == 1


@pytest.mark.parametrize("is_first", [False, True])
def test_a_kill_at_any_step_leaves_true_tables_and_the_rest_to_do(
    tmp_path, labelled, monkeypatch, is_first
):
    monkeypatch.setattr("jcseg_jax.export.predictions.workers_for", lambda _: 1)
    if not is_first:
        predict("day1 --measure")
    command, out, redone = "day1/a.png day2 --measure", tmp_path / "o", set()
    states = states_at_each_step(out, lambda: predict(command, GRAVEL))
    for state in states:
        if (state / "images.csv").exists():
            marked(state)
        labelled.clear()
        assert predict(command, GRAVEL, state) == 0 and visible(state) == visible(out)
        assert not [*state.rglob("*.part")]
        redone.add(len(labelled))
    assert redone == {0, 1, 2}


def test_a_skipped_image_is_still_marked_as_unlike(tmp_path, monkeypatch, capsys):
    write = Writer.write
    monkeypatch.setattr(Writer, "write", lambda *given: write(*given) + "darker")
    assert predict("day2") == predict("day2") == 0
    assert "a.png: is unlike the training images (darker)" in capsys.readouterr().err


def test_a_second_job_waits_for_the_first(tmp_path, labelled, monkeypatch):
    waiting = threading.Event()
    monkeypatch.setattr("jcseg_jax.store.outputs.log.warning", lambda _: waiting.set())
    job = threading.Thread(
        target=write_predictions, args=(GRASS, [tmp_path / "day1"], tmp_path / "o")
    )
    with exclusively(tmp_path / "o"):
        job.start()
        assert waiting.wait(120) and not labelled
    job.join()
    assert len(labelled) == 2


def test_a_ledger_of_version_1_opens(tmp_path):
    """It is of `a.png` and `b.png`, with `--measure --confidence`."""
    before = visible(out := shutil.copytree(SAVED / "outputs_1", tmp_path / "o"))
    assert predict("day1/a.png") == 2 and visible(out) == before
    save(tmp_path / "broken/a.png", "junk"), save(tmp_path / "broken/b.png", "junk")
    assert predict("broken --measure") == 2 and visible(out) == before
    assert predict("day1 --measure") == predict("day1 --measure", out="fresh") == 0
    assert visible(out) == visible(tmp_path / "fresh")


def test_a_ledger_of_version_2_opens(tmp_path):
    """It is of `day1`, with `--measure`."""
    before = marked(out := shutil.copytree(SAVED / "outputs_2", tmp_path / "o"))
    assert predict("day2") == 0
    assert marked(out) == {f"day1/{n}": own for n, own in before.items()} | {"day2/a.png": 12}


# Of the model's classes, the first is the background and the third was deleted. The last is new.
PAINTED = Legend(
    ["ground", *"bcdefg", "added"], [2, 9, 0, 3, 4, 5, 6, 7], ["#000000", *["#ff0000"] * 7], 0, 0
)


@pytest.mark.parametrize("is_stack", [False, True])
def test_corrections_are_written_and_counted_in_the_legends_terms(tmp_path, labelled, is_stack):
    strokes, source, out = np.zeros((8, 24), np.uint8), tmp_path / "day1/b.png", tmp_path / "o"
    strokes[:, :3], strokes[6:, 20:] = 2, 7
    if is_stack:
        tifffile.imwrite(
            source := tmp_path / "b.tif",
            np.stack([dots(2)] * 2),
            imagej=True,
            metadata={"axes": "ZYXS"},
        )
    masks = {Part(source, 1 if is_stack else None).path: save(tmp_path / "m.png", strokes)}
    options = {"legend": PAINTED, "corrections": masks, "measure": True, "only": True}
    predict("day2")
    assert write_predictions(GRASS, [source], out, **options).written == 1
    plain = np.where(dots(2)[..., 0] > 128, 9, 2)
    expected = np.where(strokes, strokes, plain)
    if is_stack:
        np.testing.assert_array_equal(tifffile.imread(out / "b.tif"), [plain, expected])
    else:
        np.testing.assert_array_equal(Image.open(out / "b.png"), expected)
    objects = [(row["class"], row["pixels"]) for row in rows(out / "objects.csv")]
    assert objects == [("b", "4"), *[("b", "8")] * is_stack, ("added", "8")]
    listed = json.loads((out / "classes.json").read_text())["classes"]
    assert listed[1] == {"name": "b", "value": 9, "colour": "#ff0000"}
    assert {own["name"] for own in listed} == {row["class"] for row in rows(out / "images.csv")}
    assert len(listed) == 7 and not (out / "a.png").exists()
    overlay = np.array(Image.open(out / "overlays/b.png"))
    assert overlay[-1, -1].tolist() == [167, 27, 27] and overlay[0, 0].tolist() == [60] * 3

    assert write_predictions(GRASS, [source], out, **options).unchanged == 1
    save(tmp_path / "m.png", 0 * strokes)
    assert write_predictions(GRASS, [source], out, **options).written == 1


@pytest.mark.parametrize(("count", "void"), [(2, 255), (255, 255), (256, 65535), (300, 65535)])
def test_a_legend_counts_from_0_and_reads_its_values_back(count, void):
    legend, labels = Legend.counting([*map(str, range(count))], -1), np.array([[0, count - 1, -1]])
    values = np.array(legend.picture(labels))
    assert values.tolist() == legend.table[labels].tolist() == [[0, count - 1, void]]
    np.testing.assert_array_equal(legend.labels(values), labels)


@pytest.mark.parametrize(("count", "mode"), [(2, "P"), (256, "P"), (300, "I;16")])
def test_masks_hold_class_indices(tmp_path, count, mode):
    legend, labels = Legend.counting([*map(str, range(count))], -1), np.arange(count)[None]
    with Image.open(save(tmp_path / "a.png", legend.picture(labels))) as mask:
        assert mask.mode == mode and np.array_equal(mask, labels)
    assert len(set(legend.colours)) == count
