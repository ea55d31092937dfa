"""Splits of several folders, and the test split that is cut from the training images."""

import json

import numpy as np
import pytest

from jcseg_jax.config.data import DataSettings
from jcseg_jax.config.files import load_config
from jcseg_jax.data.dataset import Dataset, Example
from jcseg_jax.data.loading import load_dataset
from jcseg_jax.data.splitting import cut_test_split, read_record
from jcseg_jax.errors import InputError
from tests.helpers import ROOT, save

SAVED = ROOT / "tests/saved"
PHOTO = np.zeros((8, 10, 3), np.uint8)


def cut(names, earlier=None, seed=0, **settings):
    examples = [Example(name, name, None, lambda _: None) for name in names]
    dataset = Dataset(["a", "b"], {"train": examples})
    cut_test_split(dataset, DataSettings(**settings), seed, earlier)
    record = dataset.record
    sides = {side: {one.name for one in own} for side, own in dataset.splits.items()}
    reserved = record.reserved if record else []
    assert sum(map(len, sides.values())) + len(reserved) == len(names) and all(sides.values())
    return sides.get("test", set()), record


def random_names(seed, count):
    return [f"{number}.jpg" for number in np.random.default_rng(seed).permutation(9999)[:count]]


@pytest.mark.parametrize("fold", [None, 2])
@pytest.mark.parametrize("seed", range(5))
def test_images_keep_their_side_as_the_set_grows(seed, fold):
    names = random_names(seed, 400)
    final, _ = cut(sorted(names), validation_fold=fold)
    assert abs(len(final) - (80 if fold is None else 64)) < 25
    for count in (50, 51, 100) if fold else (30, 31, 100):
        assert cut(sorted(names[:count]), validation_fold=fold)[0] == final & set(names[:count])
    assert cut(names, seed=1, validation_fold=fold)[0] != final


@pytest.mark.parametrize("seed", range(10))
def test_a_record_keeps_the_sides_of_the_smallest_sets_too(seed):
    names, tested, record = random_names(seed, 20), set(), None
    for count in range(2, 21):
        before, (tested, record) = tested, cut(sorted(names[:count]), record)
        assert tested - {names[count - 1]} == before or count == 2
        assert count > 10 or len(tested) == max(1, round(count / 5))


def test_a_record_of_other_settings_is_not_followed():
    names = random_names(0, 40)
    assert cut(names, cut(names)[1], holdout=0.5)[0] == cut(names, holdout=0.5)[0]


@pytest.mark.parametrize("count", [7, 11, 13, 100])
@pytest.mark.parametrize(("holdout", "folds"), [(0.2, 5), (0.3, 3)])
def test_folds_share_out_the_training_side_and_leave_the_test_side_alone(count, holdout, folds):
    names = random_names(0, count)
    tested = cut(names, holdout=holdout)[0]
    found = [cut(names, holdout=holdout, validation_fold=fold)[0] for fold in range(folds)]
    assert sorted(name for side in (tested, *found) for name in side) == sorted(names)
    with pytest.raises(InputError, match=f"makes {folds} folds"):
        cut(names, holdout=holdout, validation_fold=folds)


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_record_is_followed_also_after_a_fold(version):
    names, record = (
        [f"{name}.png" for name in "abcdefghij"],
        read_record(SAVED / f"holdout_{version}"),
    )
    assert cut(names)[0] != cut(names, record)[0] == {"b.png", "c.png"}
    for fold in range(5):
        record = cut(names, record, validation_fold=fold)[1]
        assert record.reserved == ["b", "c"]


def test_nothing_is_held_out_of_one_image_or_on_request():
    assert cut(["a.png"]) == cut(["a.png", "b.png"], holdout=0) == (set(), None)


@pytest.fixture
def folders(tmp_path):
    """Strokes of sky and road, and a LabelMe file with a car and a road."""
    mask = np.zeros((8, 10), np.uint8)
    mask[0], mask[1, :3] = 1, 2
    for name in ("old/a.png", "old/b.png", "new/a.png", "more/c.png"):
        save(tmp_path / name, PHOTO)
    for name in ("strokes/a_gt.png", "strokes/b_gt.png", "more_strokes/c_gt.png"):
        save(tmp_path / name, mask)
    boxes = {"car": [[0, 0], [1, 1]], "road": [[4, 4], [6, 6]]}
    shapes = [{"label": k, "points": v, "shape_type": "rectangle"} for k, v in boxes.items()]
    save(tmp_path / "new/a.json", json.dumps({"shapes": shapes, "imagePath": "a.png"}))
    return {"root": tmp_path, "void": [0], "label_suffix": "_gt", "holdout": 0}


def pixels(data, split="train"):
    settings = load_config({"output": "o", "data": data}).data
    dataset = load_dataset(settings, data["root"], 0)
    assert not dataset.problems
    labels = np.array([example.read_labels((8, 10)) for example in dataset.splits[split]])
    return {name: int((labels == index).sum()) for index, name in enumerate(dataset.classes)}


STROKES, DRAWN = {"images": "old", "labels": "strokes"}, {"format": "labelme", "images": "new"}


def test_a_split_lists_folders_in_different_formats(folders):
    data = folders | {"classes": {"sky": 1, "road": 2, "car": 3}}
    assert pixels(data | {"train": [STROKES, DRAWN]}) == {"sky": 20, "road": 15, "car": 4}
    assert pixels(data | {"train": STROKES, "test": DRAWN}, "test") == {
        "sky": 0,
        "road": 9,
        "car": 4,
    }
    lists = {"images": ["old", "more"], "labels": ["strokes", "more_strokes"]}
    assert pixels(data | {"train": lists}) == {"sky": 30, "road": 9, "car": 0}


def test_classes_that_the_folders_name_are_joined_by_name(folders):
    save(folders["root"] / "strokes/classes.txt", "1 sky\n2 Road\n")
    found = pixels(folders | {"train": [STROKES, DRAWN]})
    assert found == {"sky": 20, "Road": 15, "background": 67, "car": 4}


def test_faults_in_any_folder_are_reported(folders, check):
    data = folders | {"root": ".", "classes": {"sky": 1, "road": 2}}
    assert "more than one of its entries labels" in check(data | {"train": [STROKES, STROKES]})
    assert "nowhere" in check(data | {"train": [STROKES, {"images": "nowhere", "labels": "old"}]})


@pytest.mark.parametrize(
    ("train", "message"),
    [
        ([STROKES, {"image": "a"}], r"data.train.1.image: is not a setting. Did you mean 'images'"),
        ({"image": "a"}, r"data.train.image: is not a setting. Did you mean 'images'"),
        (
            {"images": ["a", "b"], "labels": ["c"]},
            "data.train: its lists must have the same length",
        ),
        ([{"format": "labelmee"}], "Did you mean 'labelme'"),
        ([], "data.train: .* at least 1 item"),
        ("photos", "data.train: expected indented"),
    ],
)
def test_a_badly_written_split_is_explained(train, message):
    with pytest.raises(InputError, match=message):
        load_config({"output": "o", "data": {"train": train}})
