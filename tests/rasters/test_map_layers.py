"""Labels in several layers, and layers that are no labels."""

import numpy as np
import pyogrio.raw
import pytest
import shapely

from jcseg_jax import InputError
from jcseg_jax.cli import main
from jcseg_jax.config.files import load_config
from jcseg_jax.paint.importing import find_labels
from tests.helpers import save
from tests.rasters.scenes import (
    CRS,
    geo,
    loaded,
    patches,
    placed,
    square,
    told_by_band,
    write_map,
    write_shapes,
)

ROOFS, AREA = [square(10, 10, 5), square(30, 30, 5), square(10, 40, 5)], square(0, 0, 64)
WITHIN_AREA = {"background": 64**2 - 75, "object": 75}


@pytest.fixture
def folder(tmp_path):
    write_map(tmp_path / "scene.tif", told_by_band(patches(0)))
    return tmp_path


def write_layer(folder, place, shapes):
    """Without a column. `place` is a file, or `file:layer`."""
    file, _, layer = place.partition(":")
    (folder / file).parent.mkdir(exist_ok=True)
    pyogrio.raw.write(
        str(folder / file),
        shapely.to_wkb(placed(shapes)),
        [],
        [],
        layer=layer or None,
        crs=CRS,
        geometry_type=shapes[0].geom_type,
    )


def pixels(found):
    dataset, checked = found
    return dict(
        zip(dataset.classes, sum(example.pixels for example in checked["train"]), strict=True)
    )


def by_init(folder):
    assert main(["init", str(folder)]) == 0
    data = load_config(folder / "jcseg.yaml").data.model_dump(exclude_unset=True)
    return pixels(loaded(folder, **data, holdout=0))


def test_the_smaller_polygon_wins_whatever_it_is_part_of(folder):
    pond, lake, wood = square(5, 5, 5), square(60, 60, 40), square(0, 0, 20)
    write_shapes(folder / "labels.geojson", [(wood, "wood"), (pond | lake, "water")])
    write_shapes(folder / "layers/a.geojson", [(pond, "water"), (lake, "water")])
    write_shapes(folder / "layers/b.geojson", [(wood, "wood")])
    for labels in ("labels.geojson", "layers"):
        assert pixels(geo(folder, labels=labels)) == {"water": 1625, "wood": 375}


@pytest.mark.parametrize(
    "form", ["labels/{}.shp", "{}.geojson", "all.gpkg:{}", "{}_polygons_2.gpkg", "train_{}.shp"]
)
def test_init_takes_layers_for_the_classes_that_they_are_named_as(folder, form):
    write_layer(folder, form.format("Wood"), [square(70, 70)])
    write_layer(folder, form.format("roof"), ROOFS)
    assert by_init(folder) == {"roof": 75, "Wood": 144}


def test_init_reads_the_column_of_every_file(folder):
    write_shapes(folder / "labels/a.geojson", [(square(0, 0), "wood")])
    write_shapes(folder / "labels/b.geojson", [(square(40, 0, 5), "water")], field="label")
    assert by_init(folder) == {"water": 25, "wood": 144}


def test_layers_that_are_named_as_tiles_are_one_class(folder):
    write_layer(folder, "labels/tile1.shp", ROOFS[:2])
    write_layer(folder, "labels/tile2.shp", ROOFS[2:])
    assert by_init(folder) == {"background": 128**2 - 75, "object": 75}


@pytest.mark.parametrize(
    ("area", "objects", "outline"),
    [
        ("aoi.geojson", "roofs.geojson", AREA),
        ("Study Area.shp", "labels/roofs.shp", AREA),
        ("all.gpkg:AOI", "all.gpkg:footprints", AREA),
        ("all.gpkg:extent", "all.gpkg:roofs", AREA),
        ("scene_footprint.geojson", "building_footprints.geojson", AREA),
        ("boundary.shp", "labels.gpkg", shapely.LineString(AREA.exterior)),
    ],
)
def test_an_area_of_interest_is_no_object_and_ends_the_background(folder, area, objects, outline):
    write_layer(folder, area, [outline]), write_layer(folder, objects, ROOFS)
    assert by_init(folder) == WITHIN_AREA


def test_a_config_need_not_name_a_plain_area_of_interest(folder):
    write_layer(folder, "all.gpkg:aoi", [AREA]), write_layer(folder, "all.gpkg:roofs", ROOFS)
    assert pixels(geo(folder, labels="all.gpkg", classes=[*WITHIN_AREA])) == WITHIN_AREA
    with pytest.raises(InputError, match="'site' is neither a file nor a layer"):
        geo(folder, labels="all.gpkg", classes=[*WITHIN_AREA], aoi="site")


def test_an_area_of_interest_beside_samples_or_a_label_raster(folder):
    write_shapes(folder / "aoi.geojson", [(AREA, "x")], field="name")
    write_shapes(folder / "cover.geojson", [(ROOFS[0], "roof"), (square(70, 70), "wood")])
    assert by_init(folder) == {"roof": 25, "wood": 144}
    (folder / "cover.geojson").unlink(), (folder / "jcseg.yaml").unlink()
    write_map(folder / "truth.tif", patches(0).astype(np.uint8))
    assert list(by_init(folder).values()) == np.bincount(patches(0).ravel()).tolist()


@pytest.mark.parametrize(
    ("layers", "question"),
    [
        ({"aoi.shp": [AREA]}, "aoi.shp: is an area of interest, and no file holds labels"),
        ({"farm.shp": [AREA]}, "farm.shp: are its shapes objects, or the area of interest"),
        ({"farm.shp": [AREA], "roofs.shp": ROOFS}, "farm.shp: are its shapes objects"),
        ({"boundary.shp": [square(70, 70)], "roofs.shp": ROOFS}, "boundary.shp: are its shapes"),
        ({"roofs_east.shp": [square(70, 70)], "roofs_west.shp": ROOFS}, "several classes, or"),
        (dict.fromkeys(["train_1.shp", "train_2.shp", "test.shp"], ROOFS), "folder of their own"),
    ],
)
def test_init_asks_where_the_layers_cannot_tell(folder, capsys, layers, question):
    for place, shapes in layers.items():
        write_layer(folder, place, shapes)
    assert main(["init", str(folder)]) == 2 and question in capsys.readouterr().err


def test_painting_can_start_from_an_area_of_interest(folder):
    write_layer(folder, "aoi.shp", [AREA])
    assert find_labels(folder, folder / "copies") is None


def test_shapes_beside_images_without_a_place_are_named(tmp_path, capsys):
    save(tmp_path / "slide.tif", patches(0).astype(np.uint8))
    write_shapes(tmp_path / "slide.geojson", [(AREA, "tumour")])
    assert main(["init", str(tmp_path)]) == 2
    assert "slide.geojson: holds shapes, but no image has a place" in capsys.readouterr().err
