import base64
import json
import os

import numpy as np
import pytest
import skimage.draw
from PIL import Image, ImageDraw
from pycocotools import mask as coco_mask

from jcseg_jax.config.data import DataSettings
from jcseg_jax.config.limits import MAX_TEXT_BYTES
from jcseg_jax.data.loading import load_dataset
from jcseg_jax.data.shapes import spans
from tests.helpers import save

SIZE = (20, 30)
PHOTO = np.full((*SIZE, 3), 90, np.uint8)
SMALL, LARGE = [2, 2, 6, 2, 6, 5, 2, 5], [0, 0, 10, 0, 10, 10, 0, 10]
SPLIT = {"images": "i", "labels": "a.json"}
COCO = {"format": "coco", "train": SPLIT, "test": SPLIT}
LABELME = {"format": "labelme"}
BOTH = {"background": 1000, "leaf": 24, "stone": 176}


def painted(shape, size):
    labels = np.zeros(size, np.int16)
    shape.paint(labels, 1)
    assert labels.sum() == shape.area
    return labels > 0


@pytest.mark.parametrize("seed", range(6))
def test_polygons_cover_the_pixels_whose_centres_they_hold(seed):
    size = (40, 60 + 200 * (seed % 2))
    points = np.random.default_rng(seed).uniform(-0.2, 1.2, (3 + seed, 2)) * size[::-1]
    ours = painted(spans.polygon(points, size), size)
    np.testing.assert_array_equal(ours, skimage.draw.polygon2mask(size, points[:, ::-1] - 0.5))
    theirs = coco_mask.decode(coco_mask.frPyObjects([points.ravel().tolist()], *size))[..., 0]
    assert (ours != theirs).mean() < 0.01


def test_a_stencil_is_cut_at_the_images_edges():
    mask = np.random.default_rng(0).random((9, 9)) < 0.5
    np.testing.assert_array_equal(
        painted(spans.stencil(mask, -2, -1, (5, 4)), (5, 4)), mask[1:6, 2:6]
    )
    assert spans.stencil(mask, 7, 0, (5, 4)).area == spans.stencil(mask, 0, -20, (5, 4)).area == 0


def coco(root, *annotations, kind=int, categories=()):
    save(root / "i/a.png", PHOTO)
    content = {
        "categories": [
            *categories,
            *(
                {"id": kind(n), "name": name, "supercategory": "garden"}
                for n, name in ((9, "leaf"), (10, "stone"))
            ),
        ],
        "images": [{"id": 1, "file_name": "a.png", "height": kind(20), "width": kind(30)}],
        "annotations": [{"image_id": kind(1)} | entry for entry in annotations],
    }
    save(root / "a.json", json.dumps(content))


LEAF = {"category_id": 9, "segmentation": [SMALL], "area": 9999}
STONE = {"category_id": 10, "segmentation": [LARGE], "area": 1}


@pytest.mark.parametrize("kind", [int, str, float])
@pytest.mark.parametrize(
    "leaf",
    [
        {},
        {"segmentation": SMALL},
        {"segmentation": [[2, 2], [6, 2], [6, 5], [2, 5]]},
        {"segmentation": [[*map(str, SMALL)], [1, 1]]},
        {"segmentation": [], "bbox": [2, 2, 4, 3]},
        {"segmentation": [[2, 2, 6, 5]], "bbox": [2, 2, 4, 3]},
        {"segmentation": [6, 2, 2, 5], "bbox": [2, 2, 5, 4]},
        {"segmentation": [[[6, 5], [2, 2]]], "bbox": [2, 2, 4, 3]},
    ],
)
def test_coco_is_ordered_by_drawn_area_however_it_is_written(tmp_path, check, kind, leaf):
    coco(tmp_path, LEAF | leaf, STONE, kind=kind)
    assert list(check(COCO)["pixels"].items()) == list(BOTH.items())


@pytest.mark.parametrize(
    "odd",
    [
        {"segmentation": []},
        {"segmentation": None, "bbox": [0, 0, 0, 0]},
        {"segmentation": [[1, 2, 3]]},
        {"segmentation": [[1, 2, 3, 4]]},
        {"segmentation": [[1, 2, 3, 4]], "bbox": [10, 10, 9, 9]},
        {"segmentation": [[None] * 6]},
        {"segmentation": [[1e300] * 6]},
        {"segmentation": {"size": SIZE, "counts": [3]}},
        {"segmentation": {"size": [1, 3], "counts": [3]}},
        {"segmentation": 7},
        {"category_id": 77},
        {"image_id": 77},
    ],
)
def test_one_odd_annotation_gets_a_note(tmp_path, check, odd):
    coco(tmp_path, LEAF, STONE, LEAF | odd)
    assert check(COCO)["pixels"] == BOTH
    assert "skipped" in check.err


@pytest.mark.parametrize(
    ("points", "box", "area"),
    [
        ([20, 10, 23, 14], [15, 5, 10, 10], 80),  # a circle
        ([20, 10, 4, 3], [20, 10, 4, 3], 12),  # the box again
        ([1, 2, 5, 9], [1, 2, 5, 9], 45),
    ],
)
def test_the_box_tells_what_two_points_mean(tmp_path, check, points, box, area):
    coco(tmp_path, LEAF | {"segmentation": [points], "bbox": box}, STONE)
    assert check(COCO)["pixels"]["leaf"] == 2 * area


@pytest.mark.parametrize("outline", [None, [[2, 2, 6, 5]]])
def test_boxes_alone_are_read(tmp_path, check, outline):
    coco(tmp_path, {"category_id": 9, "bbox": [2, 2, 4, 3], "segmentation": outline})
    assert check(COCO)["pixels"]["leaf"] == 24
    assert "Some labels are boxes. " in check.err


def test_a_parent_category_is_no_class_unless_it_is_drawn(tmp_path, check):
    parent = [{"id": 0, "name": "garden", "supercategory": "none"}]
    coco(tmp_path, LEAF, STONE, categories=parent)
    assert check(COCO)["pixels"] == BOTH
    coco(tmp_path, LEAF | {"category_id": 0}, categories=parent)
    assert check(COCO)["pixels"]["garden"] == 24


def test_listing_some_drawn_classes(tmp_path, check):
    coco(tmp_path, LEAF, STONE)
    assert check(COCO | {"classes": ["background", "leaf"]})["pixels"] == {
        "background": 1176,
        "leaf": 24,
    }
    assert "read as 'background': stone" in check.err


@pytest.mark.parametrize(
    ("stuff", "rest"),
    [([], {"background": 1000}), ([{"id": 1, "name": "sky", "isthing": 0}], {"sky": 0})],
)
def test_panoptic(tmp_path, check, stuff, rest):
    picture = np.zeros_like(PHOTO)
    picture[:10, :10], picture[2:5, 2:6] = (5, 1, 0), (0, 0, 2)
    save(tmp_path / "a/a.png", picture)
    segments = [{"id": 2 << 16, "category_id": 9}, {"id": 261, "category_id": 10}]
    coco(tmp_path, {"file_name": "a.png", "segments_info": segments}, categories=stuff)
    assert check(COCO)["pixels"] == {"leaf": 24, "stone": 176} | rest


def test_a_size_that_is_turned_points_to_exif(tmp_path, check):
    coco(tmp_path, LEAF)
    save(tmp_path / "i/a.png", PHOTO.swapaxes(0, 1))
    assert "EXIF" in check(COCO)


def labelme(root, name, *labels, more=(), **fields):
    squares = ([[2, 2], [5, 2], [5, 4], [2, 4]], [[0, 0], [9, 0], [9, 9], [0, 9]])
    shapes = [
        {"label": label, "points": points} for label, points in zip(labels, squares, strict=True)
    ]
    save(root / f"{name}.png", PHOTO)
    content = {"shapes": [*shapes, *more], "imageHeight": "20", "imageWidth": "30"} | fields
    save(root / f"{name}.json", json.dumps(content))


def test_labelme_as_people_leave_it(tmp_path, check):
    odd = [
        {"label": "leaf", "points": []},
        {"label": "leaf", "points": [[1, 1]], "shape_type": "star"},
    ]
    labelme(tmp_path, "a", "leaf", "stone", more=odd)
    embedded = base64.b64encode((tmp_path / "a.png").read_bytes()).decode()
    labelme(tmp_path, "b", "Leaf", "stone ", imageData=embedded)
    (tmp_path / "b.png").rename(tmp_path / "unlabelled.png")
    assert check(LABELME)["pixels"] == BOTH
    for note in ("leaf = Leaf", "unlabelled.png", "'star'", "no points"):
        assert note in check.err


def test_a_renamed_labelme_file_finds_its_image(tmp_path, check):
    (
        labelme(tmp_path, "a", "leaf", "stone"),
        labelme(tmp_path, "b", "leaf", "stone", imagePath="..\\b.png"),
    )
    (tmp_path / "b.json").rename(tmp_path / "mine.json")
    assert check(LABELME)["pixels"] == BOTH


def test_numbered_instances_get_a_note_and_can_be_joined(tmp_path, check):
    labelme(tmp_path, "a", "leaf-1", "stone"), labelme(tmp_path, "b", "leaf-2", "stone")
    assert check(LABELME)["pixels"]["leaf-2"] == 12 and "instances" in check.err
    assert check(LABELME | {"classes": list(BOTH)})["pixels"] == BOTH


@pytest.mark.parametrize("seed", range(4))
def test_labelme_polygons_are_those_of_pillow(tmp_path, seed):
    points = np.random.default_rng(seed).uniform(-5 + 8 * seed, 90, (6, 2))
    for name in "ab":
        save(tmp_path / f"{name}.png", np.zeros((80, 80), np.uint8))
        save(
            tmp_path / f"{name}.json",
            json.dumps({"shapes": [{"label": "x", "points": points.tolist()}]}),
        )
    canvas = Image.new("L", (80, 80))
    ImageDraw.Draw(canvas).polygon(points.ravel().tolist(), fill=1, outline=1)
    (example,) = load_dataset(DataSettings(root=tmp_path, **LABELME), None, 0).splits["train"]
    np.testing.assert_array_equal(example.read_labels((80, 80)), canvas)


def test_limits_on_annotation_files(tmp_path, check):
    coco(tmp_path, LEAF | {"note": '\\"' + "[" * 99}, STONE)
    assert check(COCO)["pixels"] == BOTH
    save(tmp_path / "a.json", "[" * 65 + "]" * 65)
    assert "nested over 64 levels" in check(COCO)
    os.truncate(tmp_path / "a.json", MAX_TEXT_BYTES + 1)  # A hole, which takes no room.
    assert "a.json: is larger than" in check(COCO)
