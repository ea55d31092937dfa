import json

import numpy as np
import pytest
import shapely
import yaml
from rasterio import Affine
from scipy import ndimage

from jcseg_jax import InputError
from jcseg_jax.cli import main
from jcseg_jax.config.files import load_config
from jcseg_jax.data.loading import load_dataset
from tests.helpers import save
from tests.rasters.scenes import (
    CRS,
    METRES,
    NORTH,
    PLACE,
    WEST,
    gdal,
    geo,
    loaded,
    patches,
    pieced,
    read_map,
    samples_of,
    square,
    told_by_band,
    write_map,
    write_shapes,
)

TRUTH = patches(0)


@pytest.fixture
def folder(tmp_path):
    write_map(tmp_path / "scene.tif", told_by_band(TRUTH))
    write_shapes(tmp_path / "labels.geojson", samples_of(TRUTH))
    return tmp_path


def test_a_class_file_names_a_column_of_numbers(folder):
    write_shapes(folder / "labels.geojson", samples_of(TRUTH, (20, 10)))
    save(folder / "classes.csv", "Value;Land cover\r\n10;Wood\r\n20;Field\r\n")
    assert main(["init", str(folder)]) == 0
    dataset, checked = geo(folder, classes=load_config(folder / "jcseg.yaml").data.classes)
    labels = pieced(checked["train"], TRUTH.shape)
    assert dataset.classes == ["Wood", "Field"]
    np.testing.assert_array_equal(labels[labels >= 0], 1 - TRUTH[labels >= 0])


def rasterised(source, like, path, *options):
    rows, columns = like
    extent = WEST, NORTH - METRES * rows, WEST + METRES * columns, NORTH
    gdal("ogr2ogr", "-t_srs", CRS, moved := path.with_suffix(".gpkg"), source)
    size = "-te", *extent, "-ts", columns, rows, "-ot", "Int16", "-init", -1
    gdal("gdal_rasterize", "-q", "-a", "class", *size, *options, moved, path)
    return read_map(path)


@pytest.mark.parametrize(
    ("name", "crs"), [("a.geojson", "EPSG:3857"), ("a.gpkg", "EPSG:3035"), ("a.shp", "EPSG:4326")]
)
def test_polygons_in_any_format_and_crs_cover_what_gdal_says(tmp_path, name, crs):
    shape, random = (700, 1300), np.random.default_rng(0)
    write_map(tmp_path / "scene.tif", np.ones(shape, np.uint8))
    discs = [shapely.Point(random.random(2) * shape[::-1]).buffer(200 - 15 * i) for i in range(12)]
    rings = [(disc - disc.centroid.buffer(9), index % 3) for index, disc in enumerate(discs)]
    source = write_shapes(tmp_path / "source.geojson", rings)
    gdal("ogr2ogr", "-t_srs", crs, tmp_path / name, source)
    dataset, checked = geo(tmp_path, labels=name)
    assert dataset.classes == ["0", "1", "2"] and len(checked["train"]) > 1
    expected = rasterised(source, shape, tmp_path / "expected.tif")
    assert np.sum(pieced(checked["train"], shape) != expected) < 5


def test_lines_and_points_have_the_pixels_that_they_touch(folder):
    line, points = shapely.LineString([(3.2, 4.7), (90.1, 60.3)]), [(100.5, 7.5), (9.1, 99.9)]
    source = write_shapes(folder / "labels.geojson", [(line, 0), (shapely.MultiPoint(points), 1)])
    labels = geo(folder)[1]["train"][0].labels()
    # GDAL draws the line straight in the scene's CRS, and not in its own.
    assert np.sum(labels != rasterised(source, (128, 128), folder / "e.tif", "-at")) <= 2
    assert np.argwhere(labels == 1).tolist() == [[7, 100], [99, 9]]


def test_outside_the_shapes_is_unlabelled_unless_a_background_is_listed(folder):
    shapes = [(square(20, 20, 4), "pond"), (square(10, 10, 30), "wood"), (square(60, 60), None)]
    write_shapes(folder / "labels.geojson", shapes)
    assert geo(folder)[1]["train"][0].pixels.tolist() == [16, 884]
    classes = ["background", "wood", "pond"]
    assert geo(folder, classes=classes)[1]["train"][0].pixels.tolist() == [128**2 - 1044, 884, 16]
    write_shapes(folder / "labels.geojson", [*shapes, (square(90, 90), "background")])
    assert geo(folder, classes=classes)[1]["train"][0].pixels.tolist() == [144, 884, 16]
    write_shapes(folder / "labels.geojson", shapes[1:], field="height")
    assert geo(folder, classes=["background", "roof"])[1]["train"][0].pixels[1] == 1044


def test_numbered_shapes_take_the_classes_values(folder):
    write_shapes(folder / "labels.geojson", [(square(0, 0), 7), (square(40, 0, 5), 3)], "code")
    checked = geo(folder, class_field="code", classes={"wood": 7, "field": 3})[1]
    assert checked["train"][0].pixels.tolist() == [144, 25]
    with pytest.raises(InputError, match="shapes of 3, 7"):
        geo(folder, class_field="code", classes=["wood", "field"])
    with pytest.raises(InputError, match=r"Set data\.class_field to one of code, area"):
        geo(folder)
    with pytest.raises(InputError, match="Did you mean 'code'"):
        geo(folder, class_field="cod")


def test_a_label_raster_on_another_grid_is_aligned(folder):
    coarse = (1 + TRUTH[::2, ::2][8:, 4:]).astype(np.uint8)
    coarse[-3:] = 0
    write_map(folder / "a.tif", coarse, PLACE @ Affine(2, 0, 8, 0, 2, 16), nodata=0)
    expected = TRUTH.copy()
    expected[:16] = expected[:, :8] = expected[-6:] = -1
    for classes in (None, ["field", "wood"], {"field": 1, "wood": 2}):
        labels = geo(folder, labels="a.tif", classes=classes)[1]["train"][0].labels()
        np.testing.assert_array_equal(labels, expected)
    gdal(
        "gdalwarp", "-q", "-t_srs", "EPSG:4326", "-ts", 500, 500, folder / "a.tif", folder / "b.tif"
    )
    assert np.mean(geo(folder, labels="b.tif")[1]["train"][0].labels() == expected) > 0.98


def test_a_mask_of_the_same_size_that_lies_elsewhere_is_not_taken_as_it_is(tmp_path):
    write_map(tmp_path / "images" / "a.tif", told_by_band(TRUTH))
    data = {"classes": ["a", "b"], "train": {"images": "images", "labels": "masks"}}
    write_map(tmp_path / "masks" / "a.tif", TRUTH.astype(np.uint8))
    loaded(tmp_path, **data)
    write_map(
        tmp_path / "masks" / "a.tif", TRUTH.astype(np.uint8), PLACE @ Affine.translation(20, 0)
    )
    with pytest.raises(InputError, match=r"20\.0 pixels away.*format: geo"):
        loaded(tmp_path, **data)
    labels = loaded(tmp_path, **data, format="geo", holdout=0)[1]["train"][0].labels()
    np.testing.assert_array_equal(labels[:, 20:], TRUTH[:, :-20])


def test_a_missing_crs_and_labels_that_miss_the_image_are_refused_by_name(folder):
    gdal("ogr2ogr", folder / "a.shp", folder / "labels.geojson")
    (folder / "a.prj").unlink()
    with pytest.raises(InputError, match=r"a\.shp: has no CRS"):
        geo(folder, labels="a.shp")
    gdal("ogr2ogr", "-t_srs", CRS, folder / "b.geojson", folder / "labels.geojson")
    content = json.loads((folder / "b.geojson").read_text())
    save(folder / "b.geojson", json.dumps(content | {"crs": None}))
    with pytest.raises(InputError, match=r"b\.geojson: names no CRS"):
        geo(folder, labels="b.geojson")
    write_shapes(folder / "far.geojson", [(square(900, 0), "a"), (square(990, 0), "b")])
    with pytest.raises(InputError, match=r"far\.geojson: its labels miss the image"):
        geo(folder, labels="far.geojson")
    write_map(folder / "scene.tif", told_by_band(TRUTH), crs=None)
    with pytest.raises(InputError, match=r"scene\.tif: has no CRS"):
        geo(folder)


def test_a_scene_is_split_by_whole_polygons_which_keep_their_sides(folder):
    def sides(earlier):
        data = {"root": folder, "format": "geo"}
        data["train"] = {"images": "scene.tif", "labels": "labels.geojson"}
        config = load_config({"output": ".", "data": data})
        dataset = load_dataset(config.data, folder, 0, earlier)
        assert not any("also training" in note for note in dataset.notes)
        return dataset.record, *(
            side[0].read_labels((128, 128)) for side in dataset.splits.values()
        )

    write_shapes(folder / "labels.geojson", samples_of(TRUTH)[:10])
    record, train, test = sides(None)
    for labels in (train, test):
        assert {*np.bincount(ndimage.label(labels >= 0)[0].ravel())[1:]} == {144}
        assert {*labels.flat} == {-1, 0, 1}
    assert np.sum(train >= 0) + np.sum(test >= 0) == 1440 == np.sum(np.maximum(train, test) >= 0)
    write_shapes(folder / "labels.geojson", samples_of(TRUTH)[::-1])
    _, later_train, later_test = sides(record)
    assert (later_train >= train).all() and (later_test >= test).all()


def test_a_fully_labelled_scene_is_split_by_blocks_with_a_gap(tmp_path):
    truth = patches(1, (700, 700), 50).astype(np.uint8)
    write_map(tmp_path / "scene.tif", 100 * truth), write_map(tmp_path / "mask.tif", truth)
    checked = geo(tmp_path, labels="mask.tif", holdout=0.2)[1]
    train, test = (pieced(side, truth.shape) for side in checked.values())
    assert ndimage.distance_transform_cdt(train < 0)[test >= 0].min() == 4
    known = np.maximum(train, test) >= 0
    assert known.mean() > 0.95 and 0.05 < np.mean(test >= 0) < 0.4
    np.testing.assert_array_equal(np.maximum(train, test)[known], truth[known])


def test_init_finds_the_scene_its_labels_and_their_column(folder):
    write_shapes(folder / "labels.geojson", samples_of(TRUTH), field="Nutzung")
    write_map(folder / "burnt.tif", TRUTH.astype(np.uint8))
    assert main(["init", str(folder)]) == 0
    data = yaml.safe_load((folder / "jcseg.yaml").read_text())["data"]
    assert (data["format"], data["class_field"]) == ("geo", "Nutzung")
    assert data["train"] == {"images": "scene.tif", "labels": "labels.geojson"}
    for name in ("labels.geojson", "jcseg.yaml"):
        (folder / name).unlink()
    assert main(["init", str(folder)]) == 0
    assert "labels: burnt.tif" in (folder / "jcseg.yaml").read_text()


def test_without_the_extra_the_error_gives_the_install_line(folder, monkeypatch):
    monkeypatch.setattr("jcseg_jax.runtime.extras.find_spec", lambda _: None)
    with pytest.raises(InputError, match="pip install rasterio pyogrio shapely"):
        geo(folder)
