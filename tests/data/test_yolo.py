import numpy as np
import pytest

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.discovery.inventory import Inventory
from jcseg_jax.data.discovery.recognition import proposals
from jcseg_jax.data.loading import list_dataset
from tests.data import exports
from tests.data.exports import PHOTO, settings_of
from tests.data.test_formats import PIXELS
from tests.helpers import save

DATA = settings_of("yolo")
LINE = "0 0.1 0.1 0.6 0.1 0.6 0.6"


def rewrite(root, change):
    """`change` takes a line's place in its file and its numbers."""
    exports.yolo(root)
    for path in (root / "labels").rglob("*.txt"):
        rows = [change(at, row) for at, row in enumerate(np.loadtxt(path))]
        save(path, "\n".join(" ".join(f"{cell:g}" for cell in row) for row in rows))


def with_box(at, row):
    low, high = row[1:3], row[5:7]
    return [row[0], *(low + high) / 2, *high - low, *row[1:], *[*low] * at]


@pytest.mark.parametrize(
    ("change", "note"),
    [
        (lambda at, row: [*row, 0.91], "confidence"),
        (lambda at, row: [*row, 1], "confidence"),
        (lambda at, row: [*row, at + 1], "tracker"),
        (lambda at, row: [*row, 0.91, at + 1], "tracker"),
        (with_box, ""),
    ],
)
def test_extra_columns_are_no_corners(tmp_path, check, change, note):
    rewrite(tmp_path, change)
    assert check(DATA)["pixels"] == PIXELS
    assert note in check.err


@pytest.mark.parametrize("extra", [[0.9], [0.9, 2]])
def test_predicted_boxes_are_no_triangles(tmp_path, check, extra):
    rewrite(tmp_path, lambda at, row: [at, 0.5, 0.5, 0.2, 0.3, *extra])
    assert check(DATA)["pixels"]["stone"] == 3 * 8 * 6
    assert "Some labels are boxes. " in check.err


@pytest.mark.parametrize("count", [4, 17])
@pytest.mark.parametrize("third", [None, (0, 1, 2), (1,), (0.3, 0.9)])
@pytest.mark.parametrize("extra", [[], [0.8]])
def test_a_pose_gives_its_box(tmp_path, check, count, third, extra):
    random = np.random.default_rng(count)

    def pose(at, row):
        centre, sides = random.uniform(0.3, 0.7, 2), random.uniform(0.1, 0.5, 2)
        spread = [random.permutation(np.linspace(-0.45, 0.45, count)) for _ in "xy"]
        points = centre + sides * np.transpose(spread)
        points = np.c_[points, random.choice(third, count)] if third else points
        return [at, *centre, *sides, *points.ravel(), *extra]

    rewrite(tmp_path, pose)
    assert check(DATA)["pixels"]["stone"]
    assert "keypoints are not" in check.err and "Some labels are boxes. " in check.err


def test_a_declared_keypoint_is_no_corner(tmp_path, check):
    rewrite(tmp_path, lambda at, row: [at, 0.5, 0.5, 0.2, 0.3, 0.45, 0.4])
    save(tmp_path / "data.yaml", "kpt_shape: [1, 2]\nnames: [leaf, stone]")
    assert check(DATA)["pixels"]["stone"] == 3 * 8 * 6


@pytest.mark.parametrize("corners", [4, 5, 6, 8, 32])
def test_polygons_with_equally_many_corners_are_no_keypoints(tmp_path, check, corners):
    random = np.random.default_rng(corners)

    def outline(at, row):
        angles = np.linspace(0, 2 * np.pi, corners, endpoint=False) + random.uniform(0, 7)
        rays = np.c_[np.cos(angles), np.sin(angles)] * random.uniform(0.08, 0.15, (corners, 1))
        return [at, *(random.uniform(0.4, 0.6, 2) + rays).ravel()]

    rewrite(tmp_path, outline)
    assert check(DATA)["pixels"]["leaf"]
    assert "keypoints" not in check.err


@pytest.mark.parametrize(
    ("image", "labels"),
    [
        ("forêt 1", "for%C3%AAt%201"),
        ("for%C3%AAt", "forêt"),
        ("plot (1)", "0a1b2c3d-plot_1"),
        ("plot 1", "0a1b2c3d__plot%201"),
    ],
)
def test_a_renamed_file_finds_its_image(tmp_path, check, image, labels):
    exports.yolo(tmp_path)
    (tmp_path / "images/train/b.jpg").rename(tmp_path / f"images/train/{image}.jpg")
    (tmp_path / "labels/train/b.txt").rename(tmp_path / f"labels/train/{labels}.txt")
    assert check(DATA)["pixels"] == PIXELS


def test_beside_a_file_that_matches_no_image_none_is_taken_for_background(tmp_path, check):
    exports.yolo(tmp_path)
    (tmp_path / "labels/train/b.txt").rename(tmp_path / "labels/train/b_final.txt")
    assert check(DATA)["pixels"] == {name: count * 2 // 3 for name, count in PIXELS.items()}
    assert "left out, since these files match no image" in check.err


def test_another_splits_files_leave_backgrounds_alone(tmp_path, check):
    exports.yolo(tmp_path)
    (tmp_path / "labels/train/b.txt").unlink()
    data = DATA | {name: DATA[name] | {"labels": "labels"} for name in ("train", "test")}
    assert check(data)["pixels"]["background"] == 2 * 640 + 800


def test_a_listed_background_does_not_take_its_namesakes_file(tmp_path):
    for name in ("x/a", "x/b", "y/a"):
        save(tmp_path / f"images/{name}.jpg", PHOTO)
    save(tmp_path / "labels/y/a.txt", LINE), save(tmp_path / "labels/x/b.txt", LINE)
    save(tmp_path / "list.txt", "x/a.jpg\nx/b.jpg")
    data = DataSettings(
        format="yolo", root=tmp_path, train={"images": "images", "list": "list.txt"}
    )
    examples = list_dataset(data, tmp_path).splits["train"]
    assert [example.read_labels((20, 40)).any() for example in examples] == [False, True]


@pytest.mark.parametrize(
    ("text", "train", "test", "guess"),
    [
        ("train: [images/a, images/b]\nval: images/c", "ab", "c", ""),
        ("path: /home/me/set\ntrain: images/c\nval: [images/a, images/b]\ntest:", "c", "ab", ""),
        ("path: images\ntrain: b\nval: a\ntest: c", "b", "c", "Only two splits"),
        ("train: ../images/a\nval: 'C:\\set\\images\\b\\'", "a", "b", ""),
        ("train: lists/one.txt\nval: lists/two.txt", "ac", "b", ""),
        ("train: [lists/two.txt, images/a]\nval: images/c", "ab", "c", ""),
        ("train: images\nval: images/c", "abc", "", "has training images"),
        ("train: images/a\nval: val/images", "a", "", "'val/images' is not in the folder"),
        ("train: images/a\nval: images/b\ntest: images/d", "a", "b", "has no labels"),
        ("train: gone\nval: images/b", "abc", "", "'gone' is not in the folder"),
    ],
)
def test_the_splits_are_those_of_data_yaml(tmp_path, text, train, test, guess):
    for name in "abc":
        save(tmp_path / f"images/{name}/{name}.jpg", PHOTO)
        save(tmp_path / f"labels/{name}/{name}.txt", LINE)
    (tmp_path / "images/d").mkdir()
    save(tmp_path / "lists/one.txt", "./../images/a/a.jpg\n/content/set/images/c/c.jpg")
    save(tmp_path / "lists/two.txt", "images\\b\\b.jpg")
    save(tmp_path / "data.yaml", f"{text}\nnames: [leaf]")
    (proposal,) = proposals(Inventory(tmp_path), "yolo")
    dataset = list_dataset(DataSettings(root=tmp_path, **proposal.data), tmp_path)
    stems = [
        "".join(sorted(example.name[-5] for example in dataset.splits.get(name, ())))
        for name in ("train", "test")
    ]
    assert (stems, dataset.problems) == ([train, test], [])
    assert guess in " ".join(proposal.guesses) and bool(guess) == bool(proposal.guesses)
