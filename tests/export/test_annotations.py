import json

import numpy as np
import pytest
from pycocotools import mask as coco_mask
from pycocotools.coco import COCO
from scipy.ndimage import gaussian_filter

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.loading import list_dataset
from jcseg_jax.export import outlines
from jcseg_jax.export.annotations import labelme_file
from jcseg_jax.export.coco import coco_file, coco_image
from tests.helpers import save

CLASSES = ["background", "a", "b", "ç"]
SHAPES = [(1, 1, 0), (1, 9, 0), (20, 30, 0), (40, 30, 1), (90, 70, 3), (300, 400, 20)]


def blobs(height, width, smoothness):
    """With islands in holes, and specks."""
    random = np.random.default_rng(height)
    scores = gaussian_filter(random.normal(size=(height, width, 4)), (smoothness, smoothness, 0))
    labels = (scores + np.array([0, 1, 0, -1]) * scores.std()).argmax(axis=2).astype(np.int16)
    return np.where(random.random(labels.shape) < 0.0005, 2, labels)


def least_iou(ours, theirs):
    pairs = [(ours == label, theirs == label) for label in np.unique(ours)]
    return min((one & other).sum() / (one | other).sum() for one, other in pairs)


@pytest.mark.parametrize("shape", SHAPES)
def test_pycocotools_reads_run_lengths_exactly(shape, tmp_path):
    labels = blobs(*shape)
    content = coco_file([coco_image("a.png", labels)], CLASSES)
    coco = COCO(save(tmp_path / "a.json", json.dumps(content)))
    assert len(coco.anns) == len(np.setdiff1d(labels, 0))
    for one in coco.anns.values():
        mask = labels == CLASSES.index(coco.cats[one["category_id"]]["name"])
        np.testing.assert_array_equal(coco.annToMask(one), mask)
        assert one["bbox"] == coco_mask.toBbox(one["segmentation"]).tolist()
        assert one["area"] == mask.sum()


@pytest.mark.parametrize("listed", [True, False])
@pytest.mark.parametrize("blank", range(4))
def test_coco_has_no_background_and_is_read_back_exactly(tmp_path, blank, listed):
    classes = np.roll(CLASSES, blank)
    maps = {"a.png": blobs(20, 30, 0), "b.png": np.full((20, 30), blank)}
    content = coco_file([coco_image(*one) for one in maps.items()], classes.tolist())
    coco = COCO(save(tmp_path / "a.json", json.dumps(content)))
    assert {one["name"] for one in coco.cats.values()} == set(CLASSES[1:])
    assert [len(coco.getAnnIds(image)) for image in coco.imgs] == [3, 0]
    for name in maps:
        save(tmp_path / name, np.zeros((20, 30, 3), np.uint8))
    more = {"classes": classes.tolist()} if listed else {}
    data = DataSettings(format="coco", root=tmp_path, train={"labels": "a.json"}, **more)
    dataset = list_dataset(data, tmp_path)
    for example, labels in zip(dataset.splits["train"], maps.values(), strict=True):
        names = np.array(dataset.classes)[example.read_labels(labels.shape)]
        np.testing.assert_array_equal(names, classes[labels])


@pytest.mark.parametrize("shape", SHAPES)
def test_polygons_are_read_back_with_their_holes(shape, tmp_path):
    labels, image = blobs(*shape), np.zeros((*shape[:2], 3), np.uint8)
    sheet = labelme_file(labels, CLASSES, image, save(tmp_path / "a.png", image), tmp_path)
    save(tmp_path / "a.json", json.dumps(sheet))
    data = DataSettings(format="labelme", root=tmp_path, classes=CLASSES)
    (example,) = list_dataset(data, tmp_path).splits["train"]
    assert least_iou(labels, example.read_labels(labels.shape)) >= 0.98

    # Smallest first, so that only true holes can keep the islands.
    drawn = np.full(labels.shape, -1)
    for label, points in outlines.polygons(labels)[::-1]:
        (encoded,) = coco_mask.frPyObjects([points.ravel().tolist()], *labels.shape)
        drawn[coco_mask.decode(encoded) > 0] = label
    assert least_iou(labels, drawn) >= 0.98


def test_a_large_disc_has_few_corners():
    labels = (np.hypot(*np.ogrid[-300:300, -300:300]) < 250).astype(np.int16)
    assert max(len(points) for _, points in outlines.polygons(labels)) < 45


def test_a_hole_is_cut_only_where_no_later_polygon_covers_it():
    labels = np.pad([[2, 1, 0]], 1, constant_values=1).repeat(9, 0).repeat(9, 1)
    corners = [len(outlines.polygons(labels, 0, layered=own)[0].points) for own in (False, True)]
    assert (
        corners[0] > corners[1] > len(outlines.polygons(labels.clip(1), 0, layered=True)[0].points)
    )
