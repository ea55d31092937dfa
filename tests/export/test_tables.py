import csv
import io

import numpy as np
import pytest
import rasterio
import tifffile

from jcseg_jax import InputError, measure
from jcseg_jax.data.rasters.decoding import pixel_size_of
from jcseg_jax.data.rasters.pixel_size import parse_pixel_size
from jcseg_jax.export.tables import as_csv, with_column
from tests.rasters.scenes import write_map

LABELS = np.array([[0, 1, 1, 0], [0, 1, 1, 0], [-1, 0, 0, 0], [2, 0, 0, 1]])
CLASSES = ["background", "cell", "dust"]
UM = "\N{MICRO SIGN}m"


def test_the_tables_of_a_small_image():
    image = np.dstack([np.arange(16).reshape(4, 4), np.full((4, 4), 7)])
    classes, objects, numbers = measure(
        LABELS, CLASSES, image, confidence=LABELS / 2, pixel_size="0.5 um"
    )
    assert classes["pixels"].tolist() == [9, 5, 1] and classes["objects"].tolist() == [0, 2, 1]
    assert classes["share"].tolist() == [9 / 15, 5 / 15, 1 / 15] and classes["area"][1] == 1.25
    first = {name: column[0] for name, column in objects.items()}
    assert first == {
        **{"object": 1, "class": "cell", "pixels": 4, "area": 1, "perimeter": 2, "unit": UM},
        **{"centre_x": 1.5, "centre_y": 0.5, "left": 1, "top": 0, "width": 2, "height": 2},
        **{"mean_1": 3.5, "mean_2": 7, "confidence": 0.5, "on_border": True, "unlike_training": ""},
    }
    assert numbers[3].tolist() == [2, 0, 0, 3]


@pytest.mark.parametrize("classes", [None, CLASSES[:2]])
@pytest.mark.parametrize(("kind", "last"), [(np.uint8, 255), (np.uint64, 2**40)])
def test_numbered_objects_are_taken_as_they_are(classes, kind, last):
    numbers = np.array([[last, last, 3, 0, 9], [0, 0, 3, 0, 0], [9, 0, 3, 0, 0]], kind)
    found = measure(numbers, classes, numbers)
    assert found.objects["object"].tolist() == found.objects["mean_1"].tolist() == [3, 9, last]
    assert found.objects["pixels"].tolist() == [3, 2, 2]
    assert found.classes["objects"].tolist() == [0, 3] and found.classes["pixels"][1] == 7
    np.testing.assert_array_equal(found.numbers, numbers)
    large = measure(numbers, classes, min_area=3)
    assert large.objects["object"].tolist() == [3] and large.classes["pixels"].tolist() == [12, 3]


def test_classes_do_not_pass_for_numbered_objects():
    with pytest.raises(InputError, match="1 value above 0 in 3 pieces"):
        measure(LABELS > 0)
    assert measure(LABELS > 0, instances=True).objects["pixels"].tolist() == [6]
    assert measure(0 * LABELS).classes["objects"].tolist() == [0, 0]
    with pytest.raises(InputError, match="number their objects already"):
        measure(LABELS, split=True)


def test_masks_are_taken_as_other_tools_store_them():
    binary = np.uint8(255 * (LABELS > 0))
    assert measure(binary, CLASSES[:2]).objects["pixels"].tolist() == [4, 1, 1]
    assert measure(binary, CLASSES[:2], instances=True).objects["object"].tolist() == [255]
    assert measure(np.float32(LABELS), CLASSES).classes["pixels"].tolist() == [9, 5, 1]


def test_objects_at_the_edge_or_at_missing_data_are_on_the_border():
    numbers = np.zeros((7, 7), int)
    places = (0, 3), (3, 0), (6, 3), (3, 6), (3, 3), (1, 1), (5, 5), (3, 4)
    numbers[*np.transpose(places)] = [1, 2, 3, 4, 5, 6, 7, -1]
    assert measure(numbers).objects["on_border"].tolist() == [True] * 5 + [False] * 2


def test_a_table_says_which_images_are_unlike_the_training_images():
    usual = measure(LABELS, CLASSES).classes
    content = as_csv([usual, usual | {"unlike_training": np.array(["darker"] * 3)}])
    rows = csv.DictReader(io.StringIO(content.decode("utf-8-sig")))
    assert [row["unlike_training"] for row in rows] == [""] * 3 + ["darker"] * 3


def test_a_stack_is_measured_slice_by_slice():
    found = measure([LABELS, 0 * LABELS, LABELS], CLASSES, min_area=2)
    assert found.objects["slice"].tolist() == [0, 2] and found.numbers.shape == (3, 4, 4)


@pytest.mark.parametrize(
    ("labels", "more", "message"),
    [
        (LABELS / 2, {}, "whole numbers"),
        (LABELS * np.nan, {}, "whole numbers"),
        ("mask.tif", {}, "labels: expected an array"),
        (LABELS, {"image": "a.tif"}, "image: expected an array"),
        (LABELS[0], {}, "whole numbers"),
        (LABELS + 1, {}, "3 classes"),
        (LABELS, {"instances": True}, "numbered objects have two"),
        (LABELS, {"image": LABELS[1:]}, "image: expected"),
        (LABELS, {"min_area": -1}, "least area"),
        *(
            (LABELS, {"pixel_size": own}, "no positive length")
            for own in (0, "-1m", "1,5", "1.2.3")
        ),
    ],
)
def test_bad_input_is_refused(labels, more, message):
    with pytest.raises(InputError, match=message):
        measure(labels, CLASSES, **more)


def test_names_stay_text_and_tables_may_differ_in_their_columns():
    names = ["=1+1", ' @x,"y"\n', "空"]
    tables = [measure(LABELS, names, image).objects for image in (None, LABELS)]
    content = as_csv([with_column(table, "image", "-a.png") for table in tables])
    assert content.startswith(b"\xef\xbb\xbfimage,object,class,pixels,area,perimeter,c")
    rows = [*csv.DictReader(io.StringIO(content.decode("utf-8-sig"), newline=""))]
    assert {row["class"] for row in rows} == {"'=1+1", '\' @x,"y"\n', "空"}
    assert [(row["image"], row["mean_1"]) for row in rows[::4]] == [
        ("'-a.png", ""),
        ("'-a.png", "0"),
    ]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"imagej": True, "resolution": (4, 2), "metadata": {"unit": "um"}}, (0.5, 0.25, UM)),
        ({"imagej": True, "resolution": (72, 72), "metadata": {"unit": "inch"}}, (1, 1, "px")),
        ({"ome": True, "metadata": {"PhysicalSizeX": 0.2, "PhysicalSizeY": 0.3}}, (0.3, 0.2, UM)),
        ({"ome": True, "metadata": {"PhysicalSizeX": 4, "PhysicalSizeXUnit": "nm"}}, (4, 4, "nm")),
        ({"resolution": (300, 300)}, (1, 1, "px")),
        ({"resolution": (4800, 4800)}, (1, 1, "px")),
        ({"resolution": (50800, 50800)}, (0.5, 0.5, UM)),
        ({"resolution": (40000, 20000), "resolutionunit": "CENTIMETER"}, (0.5, 0.25, UM)),
        ({"resolution": (40000, 40000), "resolutionunit": "NONE"}, (1, 1, "px")),
    ],
)
def test_a_microscopes_pixel_size(tmp_path, options, expected):
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((5, 6), np.uint8), **options)
    assert pixel_size_of(tmp_path / "a.tif")[:3] == expected
    assert parse_pixel_size("2e-1 micron")[:3] == (0.2, 0.2, UM)


@pytest.mark.parametrize(
    ("crs", "place", "area"),
    [
        ("EPSG:32633", (30, 0, 400_000, 0, -30, 5_000_000), 900),
        ("EPSG:2263", (10, 0, 1_000_000, 0, -10, 200_000), 9.2903),  # in feet
        ("EPSG:4326", (0.001, 0, 10, 0, -0.001, 60), 111.41 * 55.80),
        ("EPSG:3857", (10, 0, 0, 0, -10, 8_399_738), 25.1),  # twice too large at 60 degrees
    ],
)
def test_a_maps_pixels_are_measured_on_the_ground(tmp_path, crs, place, area):
    scene = write_map(tmp_path / "a.tif", np.zeros((4, 4), np.uint8), rasterio.Affine(*place), crs)
    size = pixel_size_of(scene)
    assert size.unit == "m" and size.height * size.width == pytest.approx(area, rel=2e-3)
