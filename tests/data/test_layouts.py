import json

import numpy as np
import pytest
from pycocotools import mask as coco_mask

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.formats import siftflow
from tests.helpers import real_data, save

PHOTO = np.zeros((10, 10, 3), np.uint8)
MASK = np.repeat([0, 1], [70, 30]).reshape(10, 10).astype(np.uint8)
FOLDER = {"classes": ["sky", "café"], "train": {"images": "i", "labels": "m"}}


def test_awkward_names_and_a_held_out_split(tmp_path, check):
    for image, mask in (
        ("A.JPG", "a.PNG"),
        ("cafe\u0301.png", "caf\u00e9.png"),
        ("x/b.1.bmp", "x/b.1.png"),
        ("y/b.1.bmp", "y/b.1.png"),
    ):
        save(tmp_path / "i" / image, PHOTO), save(tmp_path / "m" / mask, MASK * ("y/" not in mask))
    for junk in ("i/.DS_Store", "i/._A.JPG", "m/._a.PNG", "i/Thumbs.db", "i/__MACOSX/z.png"):
        save(tmp_path / junk, "junk")
    assert check(FOLDER)["pixels"] == {"sky": 310, "café": 90}
    assert "1 of the 4 training images are held out" in check.err


@pytest.mark.parametrize("suffix", ["_GT.bmp", "_gt"])
def test_suffixes_and_lists_in_one_folder(tmp_path, check, suffix):
    for name in "abc":
        save(tmp_path / f"all/{name}.bmp", PHOTO), save(tmp_path / f"all/{name}_GT.bmp", MASK)
    save(tmp_path / "train.txt", " a.bmp \r\n\r\nall\\b\r\n".encode("utf-16"))
    save(tmp_path / "test.txt", "c")
    splits = {s: {"images": "all", "labels": "all", "list": f"{s}.txt"} for s in ("train", "test")}
    check(FOLDER | splits | {"label_suffix": suffix})
    assert [split["images"] for split in check.splits.values()] == [2, 1]


@pytest.mark.parametrize("suffix", ["", "_mask"])
def test_an_image_does_not_borrow_the_mask_of_its_namesake(tmp_path, check, suffix):
    masks = [f"{name}{suffix}" for name in ("x/0", "y/1", "z/0")]
    photos_and_masks(tmp_path, ["x/0", "x/1", "y/0", "y/1", "z/0"], masks)
    assert check(FOLDER)["pixels"]["café"] == 90 and "x/1.png, y/0.png." in check.err


def test_a_listed_image_does_not_borrow_the_mask_of_an_unlisted_namesake(tmp_path, check):
    photos_and_masks(tmp_path, ["x/0", "x/1", "y/0"], ["x/1", "y/0"])
    save(tmp_path / "all.txt", "x/0\nx/1")
    pixels = check(FOLDER | {"train": FOLDER["train"] | {"list": "all.txt"}})["pixels"]
    assert pixels["café"] == 30 and "Left out 1 image" in check.err


def test_namesakes_keep_their_masks_across_affixes(tmp_path, check):
    photos_and_masks(tmp_path, ["x/img_0", "x/img_1", "y/img_0"], ["x/mask_0", "x/mask_1"])
    assert check(FOLDER)["pixels"]["café"] == 60 and "y/img_0.png." in check.err


def test_namesakes_do_not_share_a_mask(tmp_path, check):
    photos_and_masks(tmp_path, ["x/0", "y/0"], ["0"])
    assert "would share the labels" in check(FOLDER)


def photos_and_masks(root, photos, masks, folders=("i", "m")):
    for name in photos:
        save(root / folders[0] / f"{name}.png", PHOTO)
    for name in masks:
        save(root / folders[1] / f"{name}.png", MASK)


@pytest.mark.parametrize(
    ("data", "folders", "mask"),
    [
        (FOLDER, ("i", "m"), "{}"),
        (FOLDER, ("i", "m"), "{}_mask"),
        (FOLDER | {"classes": ["background", "café"]}, ("i", "m"), "café/{}"),
        ({"format": "voc", "classes": ["sky", "café"]}, ("JPEGImages", "SegmentationClass"), "{}"),
    ],
)
def test_photos_without_labels_are_left_out_with_one_note(tmp_path, check, data, folders, mask):
    photos_and_masks(tmp_path, "abcdefg", map(mask.format, "abc"), folders)
    assert check(data)["pixels"]["café"] == 90
    assert check.err.count("Left out 4 images") == 1 and "d.png, e.png, f.png, g.png" in check.err


def test_masks_that_do_not_pair_are_no_unlabelled_photos(tmp_path, check):
    photos_and_masks(tmp_path, ["a", "b", "c", "d", "e"], ["x"])
    assert "a.png: has no labels" in check(FOLDER)
    photos_and_masks(tmp_path, [], ["a", "b", "c_final", "d_final"])
    assert "3 of its 5 masks have no image (c_final.png, d_final.png, x.png)" in check(FOLDER)


def test_the_masks_of_another_split_are_no_sign_of_misnaming(tmp_path, check):
    photos_and_masks(tmp_path, ["a", "new"], "abcd")
    photos_and_masks(tmp_path, "bcd", [], ("other", "m"))
    check(FOLDER | {"test": {"images": "other", "labels": "m"}})
    assert [split["images"] for split in check.splits.values()] == [1, 3]


def test_every_problem_is_reported_in_one_pass(tmp_path, check):
    for name in "abcde":
        save(tmp_path / f"i/{name}.png", PHOTO)
    save(tmp_path / "i/a.png", "junk"), save(tmp_path / "m/a.png", MASK)
    save(tmp_path / "m/b.png", MASK[:5]), save(tmp_path / "m/c.png", MASK * 9)
    (
        save(tmp_path / "m/e.png", MASK),
        save(tmp_path / "m/e.txt", "0"),
        save(tmp_path / "m/e.bmp", MASK),
    )
    error = check(FOLDER)
    for cause in (
        "4 problems",
        "a.png: cannot be read",
        "b.png: is 10x5",
        "9 (30 pixels)",
        "could be any",
    ):
        assert cause in error


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("image,tags\na.png,sky;café\nb.png,sky\n", "utf-8"),
        ("image,tags\r\na.png,sky;café\r\nb.png,sky\r\n", "utf-8-sig"),
        ("image\ttags\na.png\tsky;café\nb.png\tsky\n", "utf-16"),
        ("image,tags\na.png,sky;café\nb.png,sky\n", "utf-16-le"),
        ("image,tags\na.png,sky;café\nb.png,sky\n", "cp1252"),
        ('image;tags\na.png;"sky;café"\nb.png;sky\n', "utf-8"),
        ("image;tags\na.png;sky;café\nb.png;sky;\n;;\n", "utf-8"),
        ("My photos\n\n Image , TAGS \n i\\a.png , Sky ; café \n\nb,sky", "utf-8"),
        ('tags,id,image\n"sky, café",1,a.png\nsky,2,b.png', "utf-8"),
        ("image,tags\na.png,sky\na.png,café\nb.png,sky\n", "utf-8"),
        ("image,tags\na.png,sky|café\nb.png,sky\n", "utf-8"),
        ("image,tags\na.png,\"['sky', 'café']\"\nb.png,['sky']\n", "utf-8"),
        ('image;tags\na.png;["sky","café"]\nb.png;["sky"]\n', "utf-8"),
    ],
)
def test_tags_as_people_save_them(tmp_path, check, text, encoding):
    save(tmp_path / "i/a.png", PHOTO), save(tmp_path / "i/b.png", PHOTO)
    save(tmp_path / "t.csv", text.encode(encoding))
    data = FOLDER | {"train": {"images": "i", "tags": "t.csv"}}
    if encoding == "cp1252":
        assert "t.csv, line 2" in check(data, supervision="weak")
        data["encoding"] = encoding
    assert check(data, supervision="weak")["tags"] == {"sky": 2, "café": 1}
    unlisted = check(data | {"classes": None}, supervision="weak")["tags"]
    assert {name.lower(): count for name, count in unlisted.items()} == {"sky": 2, "café": 1}


def test_commas_and_spaces_within_tags(tmp_path, check):
    def tags(*rows, **data):
        for index in range(len(rows)):
            save(tmp_path / f"i/{index}.png", PHOTO + index)
        save(tmp_path / "t.csv", "image,tags" + "".join(map('\n{},"{}"'.format, range(9), rows)))
        return check({"train": {"images": "i", "tags": "t.csv"}} | data, supervision="weak")

    listed = tags("sea, calm", "sky", "sky;sea, calm", classes=["sky", "sea, calm"])
    assert listed["tags"] == {"sky": 2, "sea, calm": 2}
    assert list(tags("sea lion", "sea", "lion cub")["tags"]) == ["lion cub", "sea", "sea lion"]
    assert "one tag or several" in tags("sky sea", "sky", "sea")


def test_mistakes_in_tags_and_classes_that_tags_cannot_teach(tmp_path, check):
    for name in "abc":
        save(tmp_path / f"i/{name}.png", PHOTO)
    split = {"images": "i", "tags": "t.csv"}
    data = {"classes": ["sky", "sea", "boat", "moon"], "train": split, "test": split}
    save(tmp_path / "t.csv", "image,tags\na,skyy\nzebra,sky")
    error = check(data, supervision="weak")
    assert (
        "line 2: 'skyy'" in error
        and "Did you mean 'sky'" in error
        and "line 3: there is no image" in error
    )
    save(tmp_path / "t.csv", "image,tags\na,sky;sea;boat\nb,sky\nc,sky")
    check(data, supervision="weak")
    for note in ("from tags: sky.", "never predicted: moon.", "apart: sea, boat."):
        assert note in check.err
    assert "supervision: weak" in check(data)


def test_pascal_voc_and_cvat(tmp_path, check):
    for name, split in (("a", "train"), ("b", "val")):
        save(tmp_path / f"JPEGImages/{name}.jpg", PHOTO)
        save(
            tmp_path / f"SegmentationClass/{name}.png",
            np.uint8([15, 255, 0])[MASK + np.eye(10, dtype=int)],
        )
        save(tmp_path / f"ImageSets/Segmentation/{split}.txt", name)
    save(tmp_path / "JPEGImages/unlabelled.jpg", PHOTO)
    pixels = check({"format": "voc"})["pixels"]
    assert len(pixels) == 21 and pixels["person"] == 126 and sum(pixels.values()) == 132

    save(
        tmp_path / "labelmap.txt",
        "# label:color_rgb:parts:actions\nbackground:0,0,0::\ncat:250,50,83::\n",
    )
    for name in "ab":
        save(tmp_path / f"SegmentationClass/{name}.png", np.uint8([[0, 0, 0], [250, 50, 83]])[MASK])
    assert check({"format": "voc"})["pixels"] == {"background": 140, "cat": 60}


def test_labelme(tmp_path, check):
    shapes = [
        {"label": "cat", "points": [[0, 0], [4, 0], [4, 3], [0, 3]]},
        {"label": "dog", "points": [[9, 9], [8, 7]], "shape_type": "rectangle"},
        {"label": "__ignore__", "points": [[0, 0], [1, 0]], "shape_type": "rectangle"},
    ]
    for name in "ab":
        save(tmp_path / f"{name}.png", PHOTO)
        save(
            tmp_path / f"{name}.json",
            json.dumps({"shapes": shapes, "imageHeight": 10, "imageWidth": 10}),
        )
    assert check({"format": "labelme"})["pixels"] == {"background": 148, "cat": 36, "dog": 12}
    assert check({"format": "labelme", "classes": ["dog", "cat"]})["pixels"] == {
        "dog": 12,
        "cat": 36,
    }
    save(tmp_path / "b.json", '{"objects": []}')
    assert "b.json: is not valid LabelMe JSON ('shapes' is missing)" in check({"format": "labelme"})


def test_coco(tmp_path, check):
    blob = np.asfortranarray(np.random.default_rng(0).random((40, 30)) < 0.1, np.uint8)
    blob[:, 5:20] = 1
    packed = coco_mask.encode(blob)
    segmentations = [
        [[2, 1, 8, 1, 8, 5, 2, 5]],
        packed | {"counts": packed["counts"].decode()},
        {"size": [40, 30], "counts": [5, 7, 1188]},
    ]
    content = {
        "categories": [{"id": 9 * i + 1, "name": name} for i, name in enumerate("xyz")],
        "images": [{"id": i, "file_name": f"{i}.png", "height": 40, "width": 30} for i in range(3)],
        "annotations": [
            {"image_id": i, "category_id": 9 * i + 1, "segmentation": s}
            for i, s in enumerate(segmentations)
        ],
    }
    for index in range(4):
        save(tmp_path / f"i/{index}.png", np.zeros((40, 30), np.uint8))
    save(tmp_path / "a.json", json.dumps(content))
    pixels = check({"format": "coco", "train": {"images": "i", "labels": "a.json"}})["pixels"]
    assert pixels == {"background": 3600 - 31 - blob.sum(), "x": 24, "y": blob.sum(), "z": 7}


def test_real_sift_flow_in_the_mirrors_form_and_the_official_one():
    mirror, official = (
        siftflow.load(DataSettings(root=real_data(n)), None)
        for n in ("siftflow-octave", "siftflow")
    )
    assert [len(split) for split in official.splits.values()] == [2488, 200]
    assert mirror.classes == official.classes and len(mirror.classes) == 33
    by_name = {example.name: example for split in official.splits.values() for example in split}
    for example in mirror.splits["train"] + mirror.splits["test"]:
        np.testing.assert_array_equal(
            example.read_labels((256, 256)), by_name[example.name].read_labels((256, 256))
        )
