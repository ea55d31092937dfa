import numpy as np
import pytest

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.loading import load_dataset
from tests.helpers import save

PHOTO = np.zeros((4, 4, 3), np.uint8)
FOLDER = {"classes": ["background", "leaf"], "train": {"images": "i", "labels": "m"}}
THREE = FOLDER | {"classes": ["background", "leaf", "wet_stone"]}


def mask(count, value=1):
    return np.uint8(np.arange(16) < count).reshape(4, 4) * np.uint8(value)


def numbered(root, image, labels):
    """Image n is flat grey n, and its mask has n pixels of leaf."""
    for number in (1, 2, 3):
        save(root / image.format(number), PHOTO + number)
        save(root / labels.format(number), mask(number))


def assert_paired(root, data):
    dataset = load_dataset(DataSettings(root=root, **data), None, 0)
    pairs = [
        (example.read_image()[0, 0, 0], example.read_labels((4, 4)).sum())
        for split in dataset.splits.values()
        for example in split
    ]
    assert (sorted(pairs), dataset.problems) == ([(1, 1), (2, 2), (3, 3)], [])


@pytest.mark.parametrize(
    ("image", "labels"),
    [
        ("i/image_{}.png", "m/mask_{}.png"),
        ("i/img{}.png", "m/gt{}.png"),
        ("i/{}_sat.png", "m/{}.png"),
        ("i/a{}.png", "m/a{}_L.png"),
        ("i/case_{}_0000.png", "m/case_{}.png"),
        ("i/raw-{}.png", "m/{}_manual1.gif"),
        (
            "i/ulm/ulm_00000{}_000019_leftImg8bit.png",
            "m/ulm/ulm_00000{}_000019_gtFine_labelIds.png",
        ),
    ],
)
def test_affixes_on_either_side(tmp_path, image, labels):
    numbered(tmp_path, image, labels)
    assert_paired(tmp_path, FOLDER)


def test_several_kinds_of_labels(tmp_path, check):
    for kind in ("color", "instanceIds", "labelIds"):
        numbered(tmp_path, "i/{}_leftImg8bit.png", f"m/{{}}_gtFine_{kind}.png")
    assert check(FOLDER)["pixels"]["leaf"] == 6
    assert "labels named *_gtFine_labelIds" in check.err and "Skipped 6 files" in check.err
    numbered(tmp_path, "i/{}_leftImg8bit.png", "m/{}_gtFine_labelTrainIds.png")
    assert "several kinds of labels" in check(FOLDER)
    assert_paired(tmp_path, FOLDER | {"label_suffix": "_gtFine_labelTrainIds"})


def test_other_pictures_masks_are_not_taken_for_a_pair(tmp_path, check):
    numbered(tmp_path, "i/day1_{}.png", "m/day2_{}.png")
    assert "has no labels" in check(FOLDER)


@pytest.mark.parametrize(
    ("image", "labels", "more"),
    [
        ("image_{}.png", "mask_{}.png", {"label_prefix": "mask_"}),
        ("t{}/images/a.png", "t{}/masks/a.png", {}),
    ],
)
def test_images_and_masks_in_one_folder(tmp_path, image, labels, more):
    numbered(tmp_path, image, labels)
    assert_paired(tmp_path, FOLDER | {"train": {"images": ".", "labels": "."}} | more)


@pytest.mark.parametrize("line", ["{} {}", "{}\t{}", '"{}","{}"', "/data/{}; /data/{}"])
def test_a_lists_second_column_names_the_mask(tmp_path, check, line):
    rows = [(f"i/my photo {n}.png", f"m/{'xzy'[n - 1]} z.png") for n in (1, 2, 3)]
    for number, (image, labels) in enumerate(rows, 1):
        save(tmp_path / image, PHOTO + number), save(tmp_path / labels, mask(number))
    save(tmp_path / "all.txt", "\n".join(["image,mask", *(line.format(*row) for row in rows)]))
    data = FOLDER | {"train": FOLDER["train"] | {"list": "all.txt"}}
    assert_paired(tmp_path, data)
    (tmp_path / "m/x z.png").unlink()
    assert "x z.png' are not in" in check(data)


@pytest.mark.parametrize(
    "form", ["m/{1}/{0}.png", "m/{0}/{1}.png", "m/{0}_{1}.png", "m/{1}-{0}.png"]
)
def test_one_mask_for_each_class(tmp_path, check, form):
    for name, label, content in (
        ("a", "Leaf", mask(2, 255)),
        ("a", "wet_stone", mask(7)),
        ("b", "wet_stone", mask(4) > 0),
    ):
        save(tmp_path / f"i/{name}.png", PHOTO), save(tmp_path / form.format(name, label), content)
    assert check(THREE)["pixels"] == {"background": 21, "leaf": 2, "wet_stone": 9}
    assert "overlap" in check.err


@pytest.mark.parametrize(("leaf", "stone"), [(1, 2), (1, 1), (255, 255)])
def test_masks_sorted_by_their_only_class(tmp_path, check, leaf, stone):
    save(tmp_path / "i/a.png", PHOTO), save(tmp_path / "m/leaf/a.png", mask(2, leaf))
    save(tmp_path / "i/b.png", PHOTO), save(tmp_path / "m/wet_stone/b.png", mask(3, stone))
    assert check(THREE)["pixels"] == {"background": 27, "leaf": 2, "wet_stone": 3}


def test_nothing_that_looks_like_data_is_skipped_silently(tmp_path, check):
    numbered(tmp_path, "i/{}.png", "m/{}.png")
    strays = ("i/x.CR2", "i/y.gif", "i/.z.png", "m/orphan.png", "m/1.json")
    for name in (*strays, "i/._1.png", "i/README.txt", "i/Thumbs.db"):
        save(tmp_path / name, "x")
    assert check(FOLDER)["pixels"]["leaf"] == 6
    assert all(name in check.err for name in strays)
    assert check.err.count("Skipped 1 file ") == check.err.count("Skipped") == len(strays)


@pytest.mark.parametrize(
    ("lists", "pixels"),
    [
        ({"Train": "1", "Validation": "2", "Test": "3"}, [1, 2]),
        ({"Train": "1\n2", "Test": "3"}, [3, 3]),
    ],
)
def test_cvats_subsets(tmp_path, check, lists, pixels):
    numbered(tmp_path, "JPEGImages/{}.png", "SegmentationClass/{}.png")
    for name, text in lists.items():
        save(tmp_path / f"ImageSets/Segmentation/{name}.txt", text)
    check({"format": "voc"})
    assert [split["pixels"]["aeroplane"] for split in check.splits.values()] == pixels
    assert ("Test.txt" in check.err) == ("Validation" in lists)


def test_a_white_class_is_not_vocs_void(tmp_path, check):
    for name in "ab":
        save(tmp_path / f"JPEGImages/{name}.jpg", PHOTO)
        save(tmp_path / f"SegmentationClass/{name}.png", mask(3, 255))
    save(tmp_path / "labelmap.txt", "background:0,0,0::\nleaf:255,255,255::")
    assert check({"format": "voc"})["pixels"] == {"background": 26, "leaf": 6}


def test_images_sorted_by_class_keep_their_own_masks(tmp_path, check):
    for value, name in enumerate(("leaf", "wet_stone"), 1):
        save(tmp_path / name / "images/a.png", PHOTO)
        save(tmp_path / name / "masks/a.png", mask(value, value))
    data = THREE | {"train": {"images": ".", "labels": "."}}
    assert check(data)["pixels"] == {"background": 29, "leaf": 1, "wet_stone": 2}


def test_a_listed_name_may_look_like_two_columns(tmp_path):
    numbered(tmp_path, "i/{}.jpg copy.png", "m/{}.jpg copy.png")
    save(tmp_path / "all.txt", "1.jpg copy.png\n2.jpg copy\n3.jpg copy.png")
    assert_paired(tmp_path, FOLDER | {"train": FOLDER["train"] | {"list": "all.txt"}})


@pytest.mark.parametrize(("person", "other"), [(15, 1), (1, 0)])
def test_some_of_vocs_classes(tmp_path, check, person, other):
    for name, content in {"a": mask(3, person), "b": mask(5, other)}.items():
        save(tmp_path / f"JPEGImages/{name}.jpg", PHOTO)
        save(tmp_path / f"SegmentationClass/{name}.png", content)
    pixels = check({"format": "voc", "classes": ["background", "person"]})["pixels"]
    assert pixels == {"background": 29, "person": 3}
    assert ("read as 'background': aeroplane" in check.err) == bool(other)


def test_a_transparent_class_mask_is_empty(tmp_path, check):
    for name in "ab":
        save(tmp_path / f"i/{name}.png", PHOTO)
        for label, count in (("leaf", 2), ("wet_stone", 0)):
            save(tmp_path / f"m/{label}/{name}.png", np.dstack([PHOTO + 255, mask(count, 255)]))
    assert check(THREE)["pixels"] == {"background": 28, "leaf": 4, "wet_stone": 0}


def test_a_training_image_needs_a_mask_or_tags(tmp_path, check):
    for name in ("both", "mask", "mask2", "tags", "neither"):
        save(tmp_path / f"images/{name}.png", np.zeros((1, 2, 3), np.uint8))
    for name in ("both", "mask", "mask2"):
        save(tmp_path / f"masks/{name}.png", np.array([[0, 1]], np.uint8))
    save(tmp_path / "tags.csv", "image,tags\nboth.png,x;y\ntags.png,z")
    split = {"images": "images", "labels": "masks", "tags": "tags.csv"}
    assert check({"classes": ["x", "y", "z"], "train": split})["tags"] == {"x": 3, "y": 3, "z": 1}
    assert "no labels and no tags" in check.err and "neither.png" in check.err
    assert check.splits["test"]["pixels"] == {"x": 1, "y": 1, "z": 0}
