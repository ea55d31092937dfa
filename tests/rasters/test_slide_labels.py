import json

import numpy as np
import pytest
import shapely
from PIL import Image

from jcseg_jax import InputError
from jcseg_jax.cli import main
from jcseg_jax.config.files import load_config
from tests.helpers import save
from tests.rasters.scenes import geo, pieced
from tests.rasters.slides import feature, samples, section, write_features, write_slide

SECTION = section()
BOX, INNER = shapely.box(40, 40, 440, 440), shapely.box(120, 120, 200, 200)
OTHER = shapely.box(600, 40, 1000, 440)


@pytest.fixture(scope="module")
def slide(tmp_path_factory):
    return write_slide(tmp_path_factory.mktemp("slide") / "a.svs", SECTION)


def counts(folder, slide, features, **data):
    """The pixels of each class, at a quarter of the resolution."""
    save(folder / "a.geojson", json.dumps(features))
    dataset, checked = geo(folder, slide, "a.geojson", **{"resolution": "2um"} | data)
    labels = pieced(checked["train"], (256, 512))
    return {name: int(np.sum(labels == at)) for at, name in enumerate(dataset.classes)}


def test_every_form_that_qupath_has_written_is_read(tmp_path, slide):
    old = feature(BOX.difference(INNER)) | {"id": "PathAnnotationObject"}
    old["properties"] = {"classification": {"name": "Stroma", "colorRGB": -1}, "measurements": []}
    derived = feature(OTHER, classification={"names": ["Tumor", "Positive"], "color": [1, 2, 3]})
    points = feature(shapely.MultiPoint([(502, 702), (602, 702)]), classification="Immune cells")
    line = feature(shapely.LineString([(2, 802), (398, 802)]), "Stroma", measurements={"a": np.nan})
    root = feature(BOX, kind="root", childObjects=[points, line]) | {"geometry": {}}
    expected = {"Immune cells": 2, "Stroma": 100**2 - 20**2 + 100, "Tumor: Positive": 100**2}
    assert counts(tmp_path, slide, [old, derived, root]) == expected


def test_shapes_without_a_class_and_ignored_ones_label_nothing(tmp_path, slide):
    cell = feature(shapely.box(700, 100, 740, 140), kind="cell")
    features = [feature(BOX, "Stroma"), feature(INNER, "Ignore*"), feature(OTHER, "Tumor"), cell]
    features += [feature(shapely.box(0, 600, 400, 1000)), feature(shapely.box(0, 0, 1024, 500))]
    assert counts(tmp_path, slide, features) == {"Stroma": 100**2 - 20**2, "Tumor": 100**2}


@pytest.mark.parametrize("region, name", [("Region*", "Tumor"), (None, "Tumor"), (None, None)])
def test_the_background_ends_with_the_region(tmp_path, slide, region, name):
    features = [feature(BOX, region), feature(INNER, name, "detection")]
    expected = {"background": 100**2 - 20**2, "Tumor": 20**2}
    assert counts(tmp_path, slide, features, classes=["background", "Tumor"]) == expected


def test_glass_is_no_background(tmp_path, slide):
    expected = {"background": 256**2 - 100**2, "Tumor": 100**2}
    assert counts(tmp_path, slide, [feature(OTHER, "Tumor")], classes=[*expected]) == expected


@pytest.mark.parametrize("shape, downsample", [(BOX, 4), (INNER, 2), (shapely.Point(9, 9), 4)])
def test_the_narrowest_class_sets_the_resolution(tmp_path, slide, shape, downsample):
    write_features(tmp_path / "a.geojson", [feature(shape, "Stroma"), feature(OTHER, "Tumor")])
    dataset, _ = geo(tmp_path, slide, "a.geojson")
    assert {chip.part.downsample for chip in dataset.splits["train"]} == {downsample}
    assert dataset.reading.pixel_metres == pytest.approx((downsample * 0.5e-6,) * 2)


def test_labels_belong_to_the_slide_that_they_are_named_as(tmp_path, slide):
    names = {"s1.svs": "s1", "s1.2.svs": "s1.2.svs", "s10.svs": "s10_annotations"}
    names |= {"x.ome.tif": "x.ome.tif - Image0", "p/scan.svs": "p/annotations", "bare.svs": "s1_3"}
    for index, (image, labels) in enumerate(names.items()):
        write_slide(tmp_path / image, section(index)[:256, :256])
        features = [
            feature(shapely.box(0, 0, 4 + 4 * index, 40), "Stroma"),
            feature(INNER, "Tumor"),
        ]
        write_features(tmp_path / f"{labels}.geojson", features)
    dataset, checked = geo(tmp_path, ".", ".", resolution="2um", holdout=0.2)
    chips = [chip for split in checked.values() for chip in split]
    pixels = {chip.example.name.rpartition("/")[0]: chip.pixels[0] for chip in chips}
    assert pixels == {image: 10 + 10 * index for index, image in enumerate([*names][:5])}
    assert len(chips) == 5 and len(checked["test"]) == 1  # A whole slide is held out.
    assert all(name in " ".join(dataset.notes) for name in ("bare.svs", "s1_3.geojson"))
    with pytest.raises(InputError, match="its name does not tell its image"):
        geo(tmp_path, ".", "s1_3.geojson")
    write_slide(tmp_path / "s1.svs", SECTION, size=None)
    with pytest.raises(InputError, match=r"s1\.svs: states no pixel size"):
        geo(tmp_path, ".", ".")


def initialised(folder):
    assert main(["init", str(folder)]) == 0
    return load_config(folder / "jcseg.yaml").data


def test_init_finds_slides_and_their_splits(tmp_path):
    for index, name in enumerate(("train/a", "train/b", "test/c")):
        write_slide(tmp_path / f"{name}.svs", section(index))
        write_features(tmp_path / f"{name}.geojson", [*samples(), feature(INNER, "Ignore*")])
    data = initialised(tmp_path)
    assert (data.format, data.classes) == ("geo", None)
    assert (str(data.train.images), str(data.test.images)) == ("train", "test/c.svs")


def test_init_learns_what_is_ignored_beside_a_lone_class_also_on_a_picture(tmp_path):
    Image.fromarray(np.tile(SECTION[::8, :1024:8], (4, 8, 1))).save(tmp_path / "a.png")
    write_features(tmp_path / "a.geojson", [feature(BOX, "Ignore*"), feature(OTHER, "Tumor")])
    data = initialised(tmp_path)
    assert (data.classes, data.background) == (["Ignore*", "Tumor"], "Ignore*")
