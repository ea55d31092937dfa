"""Which value is which class, in arrays, in files and with a class file."""

import numpy as np
import pytest

from jcseg_jax import InputError
from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.arrays import dataset_of
from jcseg_jax.data.loading import list_dataset, load_test_split
from tests.helpers import save

IMAGE = np.zeros((1, 4, 3), np.uint8)
SPLIT = {"images": "i", "labels": "m"}


def from_arrays(root, mask, names):
    return dataset_of(IMAGE, mask, DataSettings(classes=names, void=0))


def from_files(root, mask, names):
    save(root / "i/a.png", IMAGE), save(root / "m/a.png", mask)
    return list_dataset(DataSettings(root=root, classes=names, void=0, train=SPLIT), None)


def with_class_file(root, mask, names):
    save(root / "classes.txt", "\n".join(names))
    return from_files(root, mask, None)


def names_read(dataset, split="train"):
    labels = dataset.splits[split][0].read_labels((1, 4))[0]
    return [None if label < 0 else dataset.classes[label] for label in labels]


@pytest.mark.parametrize("load", [from_arrays, from_files, with_class_file])
@pytest.mark.parametrize(
    ("first", "last", "expected", "note"),
    [
        ("x", 3, "xyz", "1 is 'x'"),
        ("x", 2, "xyy", "1 is 'x'"),
        ("background", 2, "yzz", "1 is 'y'"),
        ("_Background_", 2, "yzz", "1 is 'y'"),
        ("Not labelled", 2, "yzz", "1 is 'y'"),
        ("void", 2, "yzz", "1 is 'y'"),
        ("bg", 3, ["bg", "y", "z"], "{bg: 1, y: 2}"),
    ],
)
def test_with_0_void_the_first_name_decides(tmp_path, load, first, last, expected, note):
    dataset = load(tmp_path, np.uint8([[0, 1, 2, last]]), [first, "y", "z"])
    assert names_read(dataset) == [None, *expected]
    assert sum(note in one for one in dataset.notes) == 1


def test_no_class_is_invented_for_a_void_value_and_evaluation_agrees(tmp_path):
    mask = np.uint8([[0, 1, 3, 4]])
    dataset = dataset_of(IMAGE, mask, DataSettings(void=[0, 3]))
    assert dataset.classes == ["1", "2", "4"] and names_read(dataset) == [None, "1", None, "4"]

    save(tmp_path / "i/a.png", IMAGE), save(tmp_path / "m/a.png", mask)
    settings = DataSettings(root=tmp_path, void=[0, 3], test=SPLIT)
    for classes in (dataset.classes, list("01234")):
        tested = load_test_split(settings, None, 0, classes)
        assert names_read(tested, "test") == [None, "1", None, "4"]


def test_numbers_among_tags_are_mask_values():
    def tags(*sets):
        dataset = dataset_of([IMAGE] * 2, sets, DataSettings(classes=list("xyz"), void=0))
        return [example.tags for example in dataset.splits["train"]]

    assert tags({1, "z"}, {2}) == [{0, 2}, {1}]
    assert tags({0, 1}, {0, 3}) == [{0}, {2}]
    with pytest.raises(InputError, match="a tag is 0, which is void"):
        tags({0, 1}, {2})
