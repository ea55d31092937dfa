"""A stack over depth is counted and scored in 3D, from files and from arrays."""

import csv
import json

import numpy as np
import pytest
import tifffile
import yaml
from PIL import Image

from jcseg_jax import InputError, measure, read_metrics
from jcseg_jax.cli import main
from jcseg_jax.data.rasters.pixel_size import parse_pixel_size
from jcseg_jax.data.rasters.stacks import stack_in
from jcseg_jax.evaluation.volumes import Volume, volume_metrics
from jcseg_jax.export.stacks import stacking
from jcseg_jax.objects.matching import overlaps_of
from tests.objects.cells import discs
from tests.rasters.scenes import QUICK
from tests.rasters.test_volumes import write_zarr

CLASSES, UM = ["background", "nucleus"], "\N{MICRO SIGN}m"
NINE = np.zeros((6, 128, 128), np.uint16)
NINE[1:5] = discs((128, 128), [(y, x, 10) for y in (24, 64, 104) for x in (24, 64, 104)])
IN_UM = {"imagej": True, "resolution": (2, 2)}
SPACED = {"unit": "um", "spacing": 3}


def photo(numbers, seed=0):
    return np.uint8(
        40 + 150 * (numbers > 0) + np.random.default_rng(seed).integers(0, 30, numbers.shape)
    )


def write(path, values, axes="ZYX", metadata=None, **options):
    path.parent.mkdir(exist_ok=True, parents=True)
    metadata = {"axes": axes} | (metadata or {}) if axes else None
    tifffile.imwrite(path, values, photometric="minisblack", metadata=metadata, **options)
    return path


def config_in(folder):
    # No slice has all objects of the second volume, and the third numbers each slice anew.
    staggered = np.roll(NINE, 5, axis=1)
    staggered[1:3] *= staggered[1:3] > 4
    staggered[3:5] *= staggered[3:5] < 7
    anew = np.uint16([(np.roll(plane, -7, axis=1) + z) % 9 + 1 for z, plane in enumerate(NINE)])
    anew *= np.roll(NINE, -7, axis=2) > 0
    volumes = {"train/a": np.roll(NINE, 9, (1, 2)), "test/b": staggered, "test/c": anew}
    for seed, (name, numbers) in enumerate(volumes.items(), 1):
        for kind, values in {"images": photo(numbers, seed), "masks": numbers}.items():
            write(folder / kind / f"{name}.tif", values, metadata=SPACED, **IN_UM)
    data = {"root": folder, "classes": CLASSES, "instances": True, "score_repeats": True}
    data |= {s: {"images": f"images/{s}", "labels": f"masks/{s}"} for s in ("train", "test")}
    return QUICK | {"output": folder / "run", "cache": folder / "cache", "data": data}


@pytest.fixture(scope="module")
def run(trained_once):
    return trained_once("volumes", config_in)[1]


def matched(true, found, place=()):
    return overlaps_of(np.int32(true[place]), np.int32(found[place])).counts().tolist()


def tables(run, path, *options):
    out = path.parent / "out"
    assert main(["predict", str(run), str(path), "--out", str(out), "--measure", *options]) == 0
    texts = ((out / name).read_text("utf-8-sig") for name in ("images.csv", "objects.csv"))
    return [[*csv.DictReader(text.splitlines())] for text in texts]


def test_nine_nuclei_through_four_slices_are_nine(run, tmp_path):
    path = write(tmp_path / "a.tif", photo(NINE), metadata=SPACED, **IN_UM)
    classes, objects = tables(run, path)
    assert [(row["image"], row["objects"], row["unit"]) for row in classes] == [
        ("a.tif", "0", UM),
        ("a.tif", "9", UM),
    ]
    assert float(classes[1]["volume"]) == pytest.approx(0.75 * (NINE > 0).sum(), rel=0.1)
    numbers = tifffile.imread(tmp_path / "out/objects/a.tif")
    assert matched(NINE, numbers) == [9, 9, 9]
    again = measure(numbers, image=photo(NINE), axes="ZYX", pixel_size="0.5x0.5x3um").objects
    for key in ("volume", "surface", "mean_1", "position_x", "position_z", "extent_z", "front"):
        np.testing.assert_allclose([float(row[key]) for row in objects], again[key], 1e-6)
    slices = np.nonzero(tifffile.imread(tmp_path / "out/objects/a.tif") == 1)[0]
    assert float(objects[0]["position_z"]) == pytest.approx(3 * slices.mean())
    assert (round(slices.mean(), 2), objects[0]["extent_z"]) == (2.5, "12")
    assert all(0.7 < float(row["confidence"]) <= 1 for row in objects)
    # The earlier tables are outdated.
    classes, objects = tables(run, path, "--stack", "slices")
    assert len(objects) == 36 and classes[-1]["image"] == "a.tif/slice 0006.tif"


@pytest.mark.parametrize(
    ("axes", "options"), [("ZYX", ""), (None, "--stack volume"), (None, "--pixel-size 0.5x0.5x3um")]
)
def test_empty_slices_do_not_mark_a_volume(run, tmp_path, capsys, axes, options):
    values = np.pad(photo(NINE), ((4, 4), (0, 0), (0, 0)))
    for _ in range(2):  # The second time, the ledger speaks.
        classes, _ = tables(run, write(tmp_path / "a.tif", values, axes), *options.split())
        assert "unlike_training" not in classes[0] and "unlike" not in capsys.readouterr().err
    classes, _ = tables(run, write(tmp_path / "a.tif", values // 8, axes), *options.split())
    assert "darker" in classes[0]["unlike_training"] and "darker" in capsys.readouterr().err


def test_a_store_gives_label_images_and_counts_once_when_renamed(run, tmp_path):
    path = write_zarr(tmp_path / "x.zarr", photo(NINE)[None, None])
    tables(run, path)
    classes, objects = tables(run, path.rename(tmp_path / "y.zarr"), "--confidence")
    assert {row["image"] for row in classes + objects} == {"y.zarr"}
    stores = {path.parent.name: path for path in (tmp_path / "out").rglob("*.zarr")}
    assert {path.name for path in (tmp_path / "out").rglob("*.zarr")} == {"y.zarr"}
    facts = {role: json.loads((path / ".zattrs").read_text()) for role, path in stores.items()}
    assert {role: "image-label" in facts[role] for role in facts} == {
        "out": True,
        "objects": True,
        "confidence": False,
    }


@pytest.mark.parametrize("axes", ["TZYX", "ZTYX"])
def test_each_frame_has_its_own_objects(run, tmp_path, axes):
    truth = np.stack([NINE, NINE * (NINE < 4)], axes.index("T"))
    sizes = {"PhysicalSizeX": 0.5, "PhysicalSizeZ": 3000, "PhysicalSizeZUnit": "nm"}
    classes, _ = tables(run, write(tmp_path / "a.tif", photo(truth), axes, sizes, ome=True))
    assert [(row["frame"], row["objects"]) for row in classes[1::2]] == [("0", "9"), ("1", "3")]
    assert float(classes[1]["volume"]) == 0.75 * int(classes[1]["pixels"])
    labels, numbers = (tifffile.imread(tmp_path / f"out/{to}a.tif") for to in ("", "objects/"))
    np.testing.assert_array_equal(labels > 0, numbers > 0)
    counts = [matched(truth, numbers, np.s_[:,] * axes.index("T") + (frame,)) for frame in (0, 1)]
    assert counts == [[9] * 3, [3] * 3]


def test_a_stack_over_time_stays_frame_by_frame(run, tmp_path):
    path = write(tmp_path / "a.tif", photo(NINE), "TYX", **IN_UM)
    assert len(tables(run, path, "--stack", "volume")[1]) == 36


def test_a_file_that_does_not_say_is_asked_about_where_it_matters(run, tmp_path, capsys):
    path = write(tmp_path / "a.tif", photo(NINE), None)
    command = ["predict", str(run), str(path), "--out", str(tmp_path / "plain"), "--no-split"]
    assert main(command) == 0 and main([*command, "--measure"]) == 2
    assert "--stack volume" in capsys.readouterr().err
    _, objects = tables(run, path, "--stack", "volume")
    assert len(objects) == 9 and objects[0]["volume"] == objects[0]["pixels"]
    _, objects = tables(run, path, "--pixel-size", "0.5x0.5x2um")
    assert len(objects) == 9 and float(objects[0]["volume"]) == int(objects[0]["pixels"]) / 2


@pytest.mark.parametrize(
    ("axes", "options", "place"),
    [
        (None, {}, 0),
        ("QYX", {}, 0),
        ("ZYX", {}, None),
        ("ZYX", {"imagej": True}, None),
        ("ZYX", {"imagej": True, "metadata": {"hyperstack": False}}, 0),  # as Fiji saves a film
        ("ZYX", {"imagej": True, "metadata": {"hyperstack": False, "spacing": 2}}, None),
        ("TYX", {"imagej": True}, None),
    ],
)
def test_which_tiffs_say_what_their_axis_is(tmp_path, axes, options, place):
    assert stack_in(write(tmp_path / "a.tif", NINE, axes, **options)).doubtful_axis == place


def test_no_volume_is_given_without_the_distance_between_slices(run, tmp_path, capsys):
    path = write(tmp_path / "a.tif", photo(NINE), metadata={"unit": "um"}, **IN_UM)
    classes, objects = tables(run, path)
    assert {row["volume"] for row in classes + objects} == {objects[0]["surface"]} == {""}
    assert len(objects) == 9 and "--pixel-size 0.25x0.25x2um" in capsys.readouterr().err
    write(path, photo(NINE), metadata=SPACED, **IN_UM)
    first = tables(run, path, "--pixel-size", "500nm")[1][0]
    assert float(first["volume"]) == pytest.approx(int(first["pixels"]) * 500 * 500 * 3000)


def test_a_voxels_sides_are_typed_in_many_ways():
    for text in ("0.5x0.25x2um", "0.5 \N{MULTIPLICATION SIGN} .25 X 2 um", "500nm*250nm*2micron"):
        size = parse_pixel_size(text)
        assert (size.width, size.height, size.depth, size.unit) == pytest.approx((0.5, 0.25, 2, UM))
    assert parse_pixel_size("2px").unit == "px"
    for text in ("1x1x0um", "1x1x1x1um", "1umx1x2", "1x-1x2um"):
        with pytest.raises(InputError, match="no positive length"):
            parse_pixel_size(text)


def test_arrays_name_their_axes():
    labels, image = NINE.clip(0, 1), np.stack([NINE, 2 * NINE])
    assert len(measure(labels, CLASSES).objects["slice"]) == 36
    assert len(measure(labels, CLASSES, axes="TYX").objects["slice"]) == 36
    last = (np.moveaxis(values, -3, -1) for values in (labels, image))
    found = measure(next(last), CLASSES, next(last), axes="CYXZ", min_area=400)
    np.testing.assert_array_equal(found.numbers, np.moveaxis(NINE, 0, -1))
    assert found.objects["mean_2"].tolist() == [*range(2, 20, 2)]
    assert found.classes["volume"].tolist() == np.bincount(labels.ravel()).tolist()
    assert measure([NINE, NINE], axes="TZYX").objects["frame"].tolist() == [0] * 9 + [1] * 9
    with pytest.raises(InputError, match="does not fit"):
        measure(labels, CLASSES, axes="TZYX")


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_a_stack_numbers_more_objects_than_16_bits_do(tmp_path, kind):
    like = stack_in(write(tmp_path / "a.tif", NINE[:2], **{kind: True}))
    planes = NINE[1], NINE[1].astype(np.int32) * 10_001
    with stacking(tmp_path / "b.tif", like, None) as add:
        for plane in planes:
            add(Image.fromarray(plane))
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "b.tif"), planes)


@pytest.mark.parametrize(("radii", "is_count"), [([10] * 9, True), (range(3, 21, 2), False)])
def test_init_tells_numbered_objects_in_3d_from_organs(tmp_path, radii, is_count):
    centres = [(y, x) for y in (24, 64, 104) for x in (24, 64, 104)]
    plane = discs((128, 128), [(*at, radius) for at, radius in zip(centres, radii, strict=True)])
    numbers = np.uint16([plane * ((plane + z // 2) % 3 > 0) for z in range(6)])
    write(tmp_path / "cells.tif", photo(numbers)), write(tmp_path / "labels.tif", numbers)
    assert main(["init", str(tmp_path)]) == 0
    data = yaml.safe_load((tmp_path / "jcseg.yaml").read_text())["data"]
    assert data.get("instances", False) == is_count


def test_training_scores_each_volume_and_counts_in_3d(run, tmp_path):
    volumes = json.loads((run / "metrics.json").read_text())["volumes"]
    first, second = volumes["each"]
    assert [
        first[key] for key in ("name", "slices", "matches", "true_objects", "found_objects")
    ] == ["b.tif", 6, 9, 9, 9]
    assert "true_objects" not in second and read_metrics(run)[0]["objects/f1"] == 1
    command = ["predict", str(run), str(run.parent / "images/test"), "--out", str(tmp_path)]
    assert main([*command, "--no-split"]) == 0
    scores = []
    for name in ("b.tif", "c.tif"):
        ours, true = (tifffile.imread(f / name) > 0 for f in (tmp_path, run.parent / "masks/test"))
        scores.append(2 * np.sum(ours & true) / (ours.sum() + true.sum()))
    assert [row["dice"]["nucleus"] for row in (first, second)] == pytest.approx(scores, abs=2e-3)
    assert read_metrics(run)[0]["volumes/mean_dice"] == pytest.approx(np.mean(scores), abs=2e-3)
    assert "Dice of nucleus" in (run / "report.html").read_text()


def test_an_absent_class_is_left_out_unless_it_is_predicted():
    # The hits, false alarms and truth of three classes.
    counts = [[[8, 3, 2], [1, 0, 0], [8, 4, 2]], [[7, 0, 0], [0, 2, 0], [9, 0, 0]]]
    volumes = [Volume("a", 1, np.array(volume), None) for volume in counts]
    figures = volume_metrics(volumes, ["air", "liver", "tumour"], 0)
    assert figures["dice"] == pytest.approx(
        {"air": (16 / 17 + 7 / 8) / 2, "liver": 3 / 7, "tumour": 1}
    )
    assert figures["mean_dice"] == pytest.approx(5 / 7)
