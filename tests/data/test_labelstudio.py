import base64
import io
import json
import unicodedata

import numpy as np
import pytest
from PIL import Image

from tests.data import exports
from tests.data.exports import HEIGHT, LABELS, PHOTO, WIDTH, settings_of
from tests.data.test_formats import first_labels
from tests.helpers import save

SPLIT = {"images": "photos", "labels": "tasks.json"}
DATA = {"format": "labelstudio", "train": SPLIT}
STROKE = np.random.default_rng(0).random(LABELS.shape) < 0.4


def bitmask(pixels):
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, "png")
    address = f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
    return {"imageDataURL": address, "bitmasklabels": ["leaf"]}


@pytest.mark.parametrize(
    ("ink", "paper"),
    [
        ((0, 0, 0, 255), (0, 0, 0, 0)),
        ((200, 0, 0, 90), (255, 255, 255, 0)),
        ((255, 255, 255, 255), (0, 0, 0, 255)),
        ((255, 255, 255), (0, 0, 0)),
    ],
)
def test_bitmasks(tmp_path, ink, paper):
    exports.labelstudio(tmp_path, [bitmask(np.uint8(np.where(STROKE[..., None], ink, paper)))])
    np.testing.assert_array_equal(first_labels(tmp_path, "labelstudio"), STROKE)


def percent(x, y):
    return {"x": 100 * x / WIDTH, "y": 100 * y / HEIGHT}


def vector(points, **more):
    vertices = [
        {"id": f"p{at}", "prevPointId": f"p{at - 1}" if at else None, **percent(*point)}
        for at, point in enumerate(points)
    ]
    return {"vertices": vertices, "closed": True, "vectorlabels": ["leaf"]} | more


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (0, 2, 3, 1), (3, 1, 2, 0)])
def test_a_vector_follows_its_links(tmp_path, order):
    region = vector(exports.corners("leaf"))
    region["vertices"] = [region["vertices"][at] for at in order]
    exports.labelstudio(tmp_path, [region])
    np.testing.assert_array_equal(first_labels(tmp_path, "labelstudio"), LABELS == 1)


def test_four_curves_make_a_circle(tmp_path):
    rays = 8 * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
    points, handles = rays + np.array([20, 10]), 0.5523 * np.roll(rays, -1, axis=0)
    region = vector(points)
    for vertex, point, handle in zip(region["vertices"], points, handles, strict=True):
        before, after = percent(*point - handle), percent(*point + handle)
        vertex |= {"isBezier": True, "controlPoint1": before, "controlPoint2": after}
    exports.labelstudio(tmp_path, [region])
    y, x = np.indices(LABELS.shape) + 0.5
    disc = np.hypot(x - 20, y - 10) < 8
    np.testing.assert_array_equal(first_labels(tmp_path, "labelstudio"), disc)


def test_regions_without_a_clear_area_get_notes(tmp_path, check):
    stone = exports.corners("stone")
    forked = vector(stone)
    forked["vertices"][3]["prevPointId"] = "p1"
    odd = [vector(stone, closed=False), forked, bitmask(STROKE[1:])]
    exports.labelstudio(tmp_path, [vector(exports.corners("leaf")), *odd])
    assert check(settings_of("labelstudio"))["pixels"]["leaf"] == 180
    for note in ("not closed", "not one path", "image's size"):
        assert note in check.err


def polygon(label):
    points = 100 * exports.corners(label) / (WIDTH, HEIGHT)
    return {"points": points.tolist(), "polygonlabels": [label]}


def write_annotations(root, minimal, annotations):
    save(root / "photos/a.png", PHOTO)
    if minimal:
        tasks = [
            {"image": "a.png", "id": 7, "label": [polygon(label)]}
            | {"annotation_id" if key == "id" else key: value for key, value in fields.items()}
            for label, fields in annotations
        ]
    else:
        entries = [
            {"result": [{"value": polygon(label)}]} | fields for label, fields in annotations
        ]
        tasks = [{"data": {"image": "a.png"}, "annotations": entries}]
    save(root / "tasks.json", json.dumps(tasks))


EARLY, LATE = "2025-03-01T10:00:00Z", "2025-03-01T10:00:00.5Z"


@pytest.mark.parametrize("minimal", [True, False])
@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(
    ("used", "other"),
    [
        ({"ground_truth": True, "updated_at": EARLY}, {"updated_at": LATE}),
        ({"updated_at": LATE, "id": 1}, {"updated_at": EARLY, "created_at": EARLY, "id": 2}),
        ({"created_at": EARLY}, {"created_at": "2025-03-01T11:00:00+02:00"}),
        ({"id": 10}, {"id": 9}),
    ],
)
def test_the_ground_truth_or_latest_annotation_is_used(tmp_path, check, minimal, step, used, other):
    write_annotations(tmp_path, minimal, [("leaf", used), ("stone", other)][::step])
    assert check(DATA)["pixels"] == {"background": 740, "leaf": 60}


@pytest.mark.parametrize(("minimal", "newest"), [(True, "leaf"), (False, "stone")])
def test_order_decides_last(tmp_path, check, minimal, newest):
    write_annotations(tmp_path, minimal, [("leaf", {}), ("stone", {})])
    assert list(check(DATA)["pixels"]) == ["background", newest]


def write_task(root, address, *results):
    results = results or [{"value": polygon("leaf")}]
    task = {"data": {"image": address}, "annotations": [{"result": results}]}
    save(root / "tasks.json", json.dumps([task]))


@pytest.mark.parametrize(
    ("name", "stored"),
    [
        ("plot a (1).png", "0a1b2c3d-plot_a_1.png"),
        ("R&D, 50% #2.png", "0a1b2c3d-RD_50_2.png"),
        ("forêt b.png", "0a1b2c3d-for%C3%AAt_b.png"),
        (unicodedata.normalize("NFD", "forêt b.png"), "0a1b2c3d-foret_b.png"),
        ("20250301-a b.png", "0a1b2c3d-20250301-a_b.png"),
        ("a%20b.png", "a%20b.png"),
        ("a b.png", "99ffee00__0a1b2c3d-a_b.png"),
    ],
)
def test_an_upload_finds_its_original(tmp_path, check, name, stored):
    save(tmp_path / "photos" / name, PHOTO), save(tmp_path / "photos/plot a1.png", PHOTO)
    write_task(tmp_path, f"/data/upload/1/{stored}")
    assert check(DATA)["pixels"]["leaf"] == 60
    assert "plot a1.png" in check.err


def test_an_upload_with_two_originals_is_refused(tmp_path, check):
    save(tmp_path / "photos/a (1).png", PHOTO), save(tmp_path / "photos/a_1.png", PHOTO)
    write_task(tmp_path, "/data/upload/1/0a1b2c3d-a_1.png")
    assert "could be any of" in check(DATA)


def test_regions_on_two_images_are_refused(tmp_path, check):
    save(tmp_path / "photos/a.png", PHOTO)
    results = [{"to_name": side, "value": polygon("leaf")} for side in ("left", "right")]
    write_task(tmp_path, "a.png", *results)
    assert "several images" in check(DATA)
