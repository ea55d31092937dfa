"""Each outlined object keeps its number, from the click to the training and the tables."""

import csv
import errno
import json
import shutil

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image
from scipy import ndimage

import jcseg_jax
from jcseg_jax.config.data import UNNUMBERED
from jcseg_jax.config.files import load_config
from jcseg_jax.data.loading import load_dataset
from jcseg_jax.data.masks.runs import Runs
from jcseg_jax.data.rasters.window import even_windows
from jcseg_jax.data.survey import survey
from jcseg_jax.paint import jobs
from jcseg_jax.paint.pieces import severed
from jcseg_jax.store.outputs import OutputFolder
from jcseg_jax.training.pipeline import train_model
from tests.helpers import save
from tests.objects.cells import discs
from tests.paint.client import GROUND, IMAGES, Refused, brush, mask_of, numbers_of, outline

ROWS, COLUMNS = np.mgrid[:128, :128]
DISC = np.hypot(ROWS - 32, COLUMNS - 32) < 16
# No splitting could tell them apart.
LEFT, RIGHT = DISC & (COLUMNS < 32), DISC & (COLUMNS >= 32)
HALVES = LEFT + 2 * RIGHT


def with_halves(client, image=0):
    client.edit(image, brush(1, GROUND), outline(2, LEFT), outline(2, RIGHT))
    return client


def assert_numbers(client, expected, name="0.png"):
    np.testing.assert_array_equal(numbers_of(client.root, name), expected)


def as_training_numbers(root):
    dataset = load_dataset(load_config(root / "jcseg.yaml").data, root / "cache", 0)
    found = {image.example.name: image.objects() for image in survey(dataset)["train"]}
    assert not dataset.problems
    return found


def test_numbers_outlast_undo_a_deleted_class_a_new_name_and_a_restart(opened, folder):
    client = with_halves(opened())
    assert jcseg_jax.measure(numbers_of(client.root, "0.png")).classes["objects"][1] == 2
    client.edit(0, "undo", "undo")
    assert_numbers(client, None)
    client.edit(0, "redo", "redo", "clear", "undo")
    client.call("change_class", value=2, deleted=True)
    client.call("change_class", value=2, deleted=False, name="cell")
    (folder / "0.png").rename(folder / "9.png")
    client = opened()
    assert_numbers(client, None)
    assert_numbers(client, HALVES, "9.png")
    client.edit(3, "undo")
    assert_numbers(client, LEFT, "9.png")


def test_an_object_is_erased_painted_over_enlarged_and_removed(opened):
    client = with_halves(opened())
    shown = client.edit(
        0, brush(0, [(20, 28)]), brush(1, [(40, 28)]), brush(2, [(32, 60), (32, 32)])
    )
    assert_numbers(client, HALVES * (shown == 2))
    longer = client.edit(0, brush(2, [(24, 36), (60, 36)]))
    assert_numbers(client, np.where(shown == 2, HALVES, longer == 2))
    removed = client.edit(0, {"kind": "remove", "point": [40.5, 40.5]})
    np.testing.assert_array_equal(removed, longer * ~(RIGHT & (shown == 2)))
    np.testing.assert_array_equal(client.edit(0, {"kind": "remove", "point": [-5, 500]}), removed)


def test_an_outline_replaces_its_like_cuts_into_a_larger_and_spares_a_smaller(opened):
    client, shifted = opened(), np.roll(DISC, 2, axis=1)
    shown = client.edit(0, outline(2, DISC), outline(2, shifted))
    np.testing.assert_array_equal(shown, 2 * shifted)
    client.edit(0, outline(2, LEFT, id="left"), outline(2, LEFT & shifted, replaces="left"))
    assert_numbers(client, expected := shifted * (1 + LEFT))
    shown = client.edit(0, outline(1, ROWS < 100))
    np.testing.assert_array_equal(shown, (1 + shifted) * (ROWS < 100))
    assert_numbers(client, expected)  # The background has no objects.


def disc(row, column, radius):
    return np.hypot(ROWS - row, COLUMNS - column) < radius


@pytest.mark.parametrize("value", [0, 1, 2])
@pytest.mark.parametrize("inside", [disc(32, 50, 12), disc(32, 36, 20), ROWS < 30])
def test_a_click_outside_of_an_object_leaves_it_whole(opened, value, inside):
    client = opened()
    shown = client.edit(0, outline(2, DISC), outline(value, inside, aims=[[52, 29]]))
    np.testing.assert_array_equal(numbers_of(client.root, "0.png") == 1, DISC)
    assert shown[29, 52] == value and client.result["objects"] == 1 + (value == 2)


def test_the_background_goes_around_even_the_object_that_is_clicked(opened):
    client = opened()
    client.edit(0, outline(2, DISC), outline(1, DISC), outline(1, LEFT))
    assert_numbers(client, DISC)
    assert "right click" in client.result["notices"][0]


def test_an_outline_of_a_clump_leaves_no_rim_and_nothing_beyond_a_neighbour(opened):
    client, clicked, beyond = opened(), disc(32, 58, 12), disc(58, 32, 12)
    client.edit(0, outline(2, DISC), outline(2, disc(32, 32, 17.5), aims=[[48.5, 32.5]]))
    assert_numbers(client, DISC)
    assert "only objects that you have" in client.result["notices"][0]
    client.edit(0, outline(2, disc(32, 32, 17.5) | clicked | beyond, aims=[[58, 32]]))
    second = numbers_of(client.root, "0.png") == 2
    assert second[clicked & ~DISC].all() and not second[~disc(32, 58, 17)].any()
    client.edit(0, outline(2, DISC | second, aims=[[32, 32], [58, 32]]))  # Shift joins them.
    assert_numbers(client, DISC | second)


def test_an_outline_within_a_pair_leaves_no_rim_of_the_old_object(opened):
    client, other = opened(), disc(32, 60, 14)
    client.edit(0, outline(2, DISC | other), outline(2, smaller := disc(32, 32, 14.5)))
    numbers = numbers_of(client.root, "0.png")
    np.testing.assert_array_equal(numbers == 2, smaller)
    assert (numbers[other & ~smaller] == 1).all() and not (numbers[:, :38] == 1).any()


@pytest.mark.parametrize(("end", "count"), [(66, 2), (90, 3)])
def test_an_outline_amid_an_object_parts_off_a_third_one_but_no_stub(opened, end, count):
    client, bar = opened(), (ROWS < 20) & (end > COLUMNS)
    shown = client.edit(0, outline(2, bar), outline(2, bar & (COLUMNS >= 40) & (COLUMNS < 58)))
    assert client.result["objects"] == count and shown[10, 62] == 2 * (count == 3)


@pytest.mark.parametrize("value", [0, 1])
def test_a_line_through_an_object_parts_it_until_it_is_undone(opened, value):
    client, apart = opened(), disc(90, 90, 9)  # as where a pole hides an object's middle
    client.edit(0, outline(2, DISC | apart), brush(value, [(44.5, 10), (47, 32), (44.5, 54)], 1))
    assert client.result["objects"] == 1  # That cuts off a crumb at most.
    before = numbers_of(client.root, "0.png")
    shown = client.edit(0, brush(value, [(10.5, 15.5), (50.5, 55.5)], 1))
    assert_numbers(client, (shown == 2) * (1 + (DISC & (ROWS > COLUMNS + 5))))
    client.edit(0, "undo")
    assert_numbers(client, before)


def test_severed_pieces_are_those_that_scipy_finds():
    for seed in range(20):
        random = np.random.default_rng(seed)
        before = random.random((12, 15)) < 0.8
        after = before & (random.random(before.shape) < 0.7)
        off = severed(*(Runs.of(mask - 1) for mask in (before, after))).labels() >= 0
        (parts, count), pieces = ndimage.label(before), ndimage.label(after)[0]
        for part in (parts == number for number in range(1, count + 1)):
            kept = pieces[part & after & ~off]
            assert len(set(kept)) == after[part].any() and not off[~after].any()
            assert len(kept) == np.bincount(pieces[part & after], minlength=1).max()


def test_an_outline_does_not_go_around_the_hidden_objects_of_a_deleted_class(opened):
    client, core, apart = opened(), np.hypot(ROWS - 32, COLUMNS - 32) < 5, ROWS > 120
    client.call("add_class", name="nucleus")
    client.edit(0, outline(3, core), outline(3, apart))
    client.call("change_class", value=3, deleted=True)
    np.testing.assert_array_equal(client.edit(0, outline(2, DISC)), 2 * DISC + 3 * apart)
    numbers = numbers_of(client.root, "0.png")
    (disc,), (other,) = np.unique(numbers[DISC]), np.unique(numbers[apart])
    assert 0 < disc != other > 0


def test_outlines_alone_are_measured_as_drawn_without_a_model(opened, folder):
    client = opened()
    assert "Object tool" in client.job("measure", outlined=True)["message"]
    client.edit(0, outline(2, LEFT), outline(2, RIGHT), brush(2, [(90, 96)]))
    client.edit(2, outline(2, DISC))
    assert not client.call("state")["has_model"]
    job = client.job("measure", outlined=True, pixel_size="2um")
    assert "3 outlined objects of 2 images" in job["message"]

    def table(name):
        client.call("table", name=name)
        return list(csv.DictReader(client.buffers[0].decode("utf-8-sig").splitlines()))

    counts = [(row["image"], row["class"], row["objects"]) for row in table("images.csv")]
    assert counts == [("0.png", "object", "2"), ("2.png", "object", "1")]
    expected = jcseg_jax.measure(HALVES, image=IMAGES[0], pixel_size="2um").objects
    for name in ("object", "area", "perimeter", "centre_x", "mean_1"):
        cells = [float(row[name]) for row in table("objects.csv")[:2]]
        assert cells == pytest.approx(expected[name], rel=1e-5)
    client.edit(0, "clear")
    client.job("measure", outlined=True)
    assert [path.name for path in (client.root / "outlined" / "overlays").iterdir()] == ["2.png"]


@pytest.mark.slow
def test_outlines_in_a_map_s_window_have_their_place_and_size_on_the_ground(opened, tmp_path):
    (tmp_path / "map").mkdir()
    place = {"crs": "EPSG:4326", "transform": rasterio.Affine(0.01, 0, 10, 0, -0.01, 70)}
    with rasterio.open(
        tmp_path / "map" / "a.tif", "w", "GTiff", 4200, 4200, 1, dtype="uint8", **place
    ) as file:
        file.write(np.full((1, 4200, 4200), 99, np.uint8))
    client = opened(tmp_path / "map")
    client.edit(5, outline(2, DISC))  # in the second row of windows, and the third column
    client.job("measure", outlined=True)
    (row,) = csv.DictReader((client.root / "outlined" / "objects.csv").read_text().splitlines())
    assert (float(row["map_x"]), float(row["map_y"])) == pytest.approx((38.325, 55.675))
    pixel_area = 1113**2 * np.cos(np.radians(55.675))
    assert float(row["area"]) == pytest.approx(DISC.sum() * pixel_area, rel=0.01)


def test_a_map_s_outlines_are_measured_as_one_image(opened, tmp_path, monkeypatch):
    monkeypatch.setattr("jcseg_jax.data.inputs.LARGE_MAP", 1000)
    monkeypatch.setattr("jcseg_jax.data.inputs._WINDOW_SIDE", 64)
    # Two seams cut the first cell. The others touch at one.
    cells = discs((128, 128), [(60, 66, 12), (20, 53, 12), (20, 74, 12)])
    (tmp_path / "map").mkdir()
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(2, 0, 500_000, 0, -2, 9000)}
    with rasterio.open(
        tmp_path / "map" / "a.tif", "w", "GTiff", 128, 128, 1, dtype="uint8", nodata=0, **place
    ) as file:
        file.write(np.uint8((50 + 50 * cells) * (ROWS < 120)), 1)
    client = opened(tmp_path / "map")
    for index, window in enumerate(even_windows(cells.shape, 64)):
        part = cells[window.slices()]
        client.edit(index, *(outline(2, part == number) for number in np.unique(part)[1:]))
    out = client.root / "outlined"
    OutputFolder(out).write(out / "objects/a.tif/a window of 0.3.png", b"")
    assert "3 outlined objects of 1 image" in client.job("measure", outlined=True)["message"]
    with rasterio.open(out / "objects" / "a.tif") as file:
        np.testing.assert_array_equal(file.read(1), np.array([0, 3, 1, 2])[cells])
    (total,), rows = (
        list(csv.DictReader((out / name).read_text("utf-8-sig").splitlines()))
        for name in ("images.csv", "objects.csv")
    )
    assert (total["image"], total["objects"]) == ("a.tif", "3")
    assert float(total["share"]) == pytest.approx(np.mean(cells[:120] > 0))
    expected = {"area": 4 * np.sum(cells == 1), "centre_x": 66, "centre_y": 60, "mean_1": 100}
    assert {name: float(rows[2][name]) for name in expected} == expected
    assert rows[2]["on_border"] == "False"


def outlined_stack(opened, folder):
    """A plain TIFF, with two halves outlined in two of the three slices that show them."""
    values = np.random.default_rng(0).integers(0, 30, (5, 128, 128), np.uint8)
    values[1:4, DISC] += 180
    folder.mkdir()
    tifffile.imwrite(folder / "a.tif", values, metadata=None)
    client = with_halves(opened(folder), 1)
    client.edit(2, outline(2, RIGHT), outline(2, LEFT))
    return client


def objects_in(folder):
    return list(csv.DictReader((folder / "objects.csv").read_text("utf-8-sig").splitlines()))


def test_outlines_that_lie_on_each_other_are_one_object(opened, tmp_path):
    client = outlined_stack(opened, tmp_path / "stack")
    assert "depth or time" in client.job("measure", outlined=True)["message"]
    assert "4 outlined objects" in client.job("measure", outlined=True, stack="slices")["message"]
    client.job("measure", outlined=True, pixel_size="1x1x3um")
    rows = objects_in(client.root / "outlined")
    assert [(row["image"], row["front"], int(row["volume"])) for row in rows] == [
        ("a.tif", "1", 6 * half.sum()) for half in (LEFT, RIGHT)
    ]
    numbers = np.array(Image.open(client.root / "outlined/objects/a.tif/slice 0003.png"))
    np.testing.assert_array_equal(numbers, HALVES)


@pytest.mark.slow
def test_outlined_objects_go_on_in_the_slices_that_the_model_labels(opened, tmp_path, monkeypatch):
    monkeypatch.setattr(jobs, "holds_accelerator", lambda: True)  # Spares a start of JAX.
    client = outlined_stack(opened, tmp_path / "stack")
    client.edit(1, brush(1, [(5, 5), (60, 5), (60, 60), (5, 60), (5, 5)], 3))
    assert client.job("apply")["outcome"] == "done"
    assert "depth or time" in client.job("measure")["message"]
    assert client.job("measure", stack="volume", min_area=50)["outcome"] == "done"
    assert [row["depth"] for row in objects_in(client.root / "predictions")] == ["3", "3"]
    numbers = tifffile.imread(client.root / "predictions/objects/a.tif")
    np.testing.assert_array_equal(numbers[1:3], [HALVES, HALVES])
    assert np.mean(numbers[3, DISC] == HALVES[DISC]) > 0.8


def test_the_outlines_of_a_deleted_class_ask_for_no_splitting(opened):
    client = opened()
    client.teach()
    client.call("add_class", name="nucleus")
    client.edit(1, outline(3, DISC))
    for deleted in (True, False):
        state = client.call("change_class", value=3, deleted=deleted)
        assert state["splits"] == state["has_outlines"] == (not deleted)


def test_the_model_from_strokes_splits_the_classes_that_have_outlines(opened):
    client = opened()
    client.teach()
    assert not client.call("state")["splits"]
    with_halves(client)
    assert client.call("state")["splits"] and client.job("save")["outcome"] == "done"
    assert jcseg_jax.Segmenter.load(client.root / "saved").finder().splitting.classes == (1,)


def test_an_edit_that_a_browser_has_kept_gets_a_number_of_its_own(opened):
    client = opened()
    client.edit(0, outline(2, LEFT, time=9))
    client.edit(0, outline(2, DISC, time=5, kept=True))
    assert_numbers(client, HALVES)


def test_a_full_disk_leaves_the_mask_and_its_numbers_alike(opened, monkeypatch):
    client, write = opened(), Image.Image.save
    client.edit(0, outline(2, LEFT))

    def refuse_numbers(picture, *arguments, **options):
        if picture.mode == "I;16":
            raise OSError(errno.ENOSPC, "No space left on device")
        write(picture, *arguments, **options)

    monkeypatch.setattr(Image.Image, "save", refuse_numbers)
    with pytest.raises(Refused, match=r"disk: .*No space"):
        client.edit(0, outline(2, RIGHT))
    np.testing.assert_array_equal(mask_of(client.root, "0.png"), 2 * LEFT)
    assert_numbers(client, LEFT)


def test_training_reads_what_is_outlined_and_knows_what_is_not(opened):
    client = with_halves(opened())
    shown = client.edit(0, brush(2, [(90, 96)]))
    client.teach(1)
    found = as_training_numbers(client.root)
    assert found["1.png"] is None and len(np.unique(found["0.png"][DISC])) == 2
    np.testing.assert_array_equal(found["0.png"] == 0, shown == 1)
    np.testing.assert_array_equal(found["0.png"] == UNNUMBERED, (shown != 1) & ~DISC)
    shutil.rmtree(client.root / "objects")
    with pytest.raises(AssertionError, match=r"Correct data\.train\.objects"):
        as_training_numbers(client.root)


@pytest.mark.parametrize("is_upgraded", [False, True])
def test_a_folder_s_numbered_masks_arrive_with_their_numbers(opened, tmp_path, is_upgraded):
    folder, numbers = tmp_path / "cells", HALVES * 300 + 7 * (ROWS > 120)
    save(folder / "images" / "a.png", IMAGES[0])
    save(folder / "masks" / "a.png", numbers.astype(np.uint16))
    config = "output: run\ndata: {instances: true, train: {images: images, labels: masks}}"
    save(folder / "jcseg.yaml", config)
    ranks = np.unique(numbers, return_inverse=True)[1]
    if is_upgraded:  # Version 2 copied the classes alone.
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("jcseg_jax.data.dataset.Example.objects", lambda *_: None)
            opened(folder).edit(0, brush(1, GROUND))
        record = folder / "jcseg-paint" / "painter.json"
        save(record, json.dumps(json.loads(record.read_text()) | {"format_version": 2}))
    client = opened(folder)
    client.edit(0)
    assert_numbers(client, ranks, "images/a.png")
    client.edit(0, outline(2, mine := np.hypot(ROWS - 80, COLUMNS - 80) < 9))
    save(folder / "masks" / "a.png", (numbers + 9 * (ROWS < 5)).astype(np.uint16))
    opened(folder).edit(0)
    assert_numbers(client, ranks + (ranks > 1) + 2 * (ROWS < 5) + 5 * mine, "images/a.png")


@pytest.mark.slow
def test_training_learns_to_split_from_a_few_outlines_and_tables_count_as_drawn(
    opened, tmp_path, monkeypatch
):
    monkeypatch.setattr(jobs, "holds_accelerator", lambda: True)  # Spares a start of JAX.
    pairs = [
        (y + down, x + right, 11)
        for y in (22, 84)
        for x in (22, 84)
        for down, right in [(0, 0), (9, 17)]
    ]
    cells = discs((128, 128), pairs)
    noise = np.random.default_rng(0).integers(0, 30, cells.shape)
    for name, turns in {"a.png": 0, "b.png": 1}.items():
        save(tmp_path / "cells" / name, np.rot90(180 * (cells > 0) + noise, turns).astype(np.uint8))
    client, drawn = opened(tmp_path / "cells"), [cells == number for number in (1, 2, 3, 5)]
    ground = brush(1, [(2, 60), (40, 60)]), brush(1, [(5, 40), (22, 37), (50, 50), (54, 20)], 3)
    client.edit(0, *ground, *(outline(2, inside) for inside in drawn))
    assert client.job("measure", min_area=20)["outcome"] == "done"
    found = np.array(Image.open(client.root / "predictions" / "objects" / "a.png"))
    for inside in drawn:
        np.testing.assert_array_equal(found == found[inside][0], inside)
    rows = csv.DictReader(
        (client.root / "predictions" / "images.csv").read_text("utf-8-sig").splitlines()
    )
    assert [row["objects"] for row in rows if row["class"] == "object"] == ["8", "8"]
    model = train_model(client.root / "jcseg.yaml")
    labels = model.predict(tmp_path / "cells" / "b.png")
    assert jcseg_jax.measure(labels, model).classes["objects"].tolist() == [0, 8]
