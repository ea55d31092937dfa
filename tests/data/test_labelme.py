import json
import shutil

import numpy as np
import pytest

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.formats.labelme import STAMP
from jcseg_jax.data.loading import list_dataset, load_test_split
from jcseg_jax.data.reading import apply_reading, find_reading
from jcseg_jax.export.annotations import labelme_file
from tests.data.exports import LABELS, PHOTO
from tests.helpers import save

CLASSES = ["background", "leaf", "stone", "moss"]
CORRECTED = np.where(LABELS == 2, 3, LABELS)


def predict(root, photo, sheet, pixels=PHOTO):
    photo, sheet = save(root / photo, pixels), root / sheet
    return save(sheet, json.dumps(labelme_file(LABELS, CLASSES, pixels, photo, sheet.parent)))


def correct(sheet, target=None, **fields):
    """As LabelMe 6 saves: with its own version, without the picture, and with unknown keys."""
    content = json.loads(sheet.read_text().replace("stone", "moss"))
    content |= {"version": "6.3.1", "imageData": None} | fields
    return save(target or sheet, json.dumps(content, indent=2))


def read(root, train, **more):
    data = DataSettings(format="labelme", root=root, classes=CLASSES, train=train, **more)
    dataset = list_dataset(data, root)
    apply_reading(dataset, find_reading(data, dataset.splits["train"]), insist=False)
    dataset.notes = " ".join(dataset.notes + dataset.findings.notes())
    return dataset


def all_labels(dataset):
    assert not dataset.problems
    return [example.read_labels(LABELS.shape) for example in dataset.splits["train"]]


SPLITS = [{"images": "out"}, {"images": "photos", "labels": "out"}, {"images": "."}]


@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize("path", ["../photos/a.png", "..\\photos\\a.png", "{root}/photos/a.png"])
def test_the_image_path_is_followed(tmp_path, split, path):
    correct(predict(tmp_path, "photos/a.png", "out/a.json"), imagePath=path.format(root=tmp_path))
    dataset = read(tmp_path, split)
    np.testing.assert_array_equal(all_labels(dataset), [CORRECTED])
    np.testing.assert_array_equal(dataset.splits["train"][0].read_image(), PHOTO)
    assert not dataset.notes


@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize("stamped", [True, False])
def test_a_correction_beside_the_photo_beats_the_prediction(tmp_path, split, stamped):
    sheet = predict(tmp_path, "photos/a.png", "out/a.json")
    untouched = predict(tmp_path, "photos/b.png", "out/b.json")
    for path in () if stamped else (sheet, untouched):
        save(path, path.read_text().replace(STAMP, "other"))
    correct(sheet, tmp_path / "photos/a.json", imagePath="a.png")
    dataset = read(tmp_path, split)
    np.testing.assert_array_equal(all_labels(dataset), [CORRECTED, LABELS])
    assert f"a person's file labels the same image: {sheet}." in dataset.notes
    assert (f"nobody has corrected are used: {untouched}." in dataset.notes) == stamped


@pytest.mark.parametrize("split", [{"images": "photos", "labels": "old/out"}, {"images": "."}])
def test_a_moved_prediction_loses_too(tmp_path, split):
    sheet = predict(tmp_path, "photos/a.png", "out/a.json")
    correct(sheet, tmp_path / "photos/a.json", imagePath="a.png")
    shutil.move(sheet.parent, tmp_path / "old/out")
    np.testing.assert_array_equal(all_labels(read(tmp_path, split)), [CORRECTED])


def test_a_broken_correction_is_not_passed_over(tmp_path):
    predict(tmp_path, "photos/a.png", "out/a.json")
    save(tmp_path / "photos/a.json", '{"shapes": [')
    assert "photos/a.json: is not valid JSON" in read(tmp_path, SPLITS[0]).problems[0]


def test_of_two_peoples_files_the_config_chooses(tmp_path):
    sheet = correct(predict(tmp_path, "photos/a.png", "out/a.json"))
    other = correct(sheet, tmp_path / "photos/a.json", imagePath="a.png", shapes=[])
    dataset = read(tmp_path, SPLITS[0])
    np.testing.assert_array_equal(all_labels(dataset), [CORRECTED])
    assert f"another file labels the same image: {other}" in dataset.notes
    assert "all for one image" in read(tmp_path, SPLITS[2]).problems[0]


@pytest.mark.parametrize("split", SPLITS)
def test_photos_of_one_stem_keep_their_own_files(tmp_path, split):
    predict(tmp_path, "photos/a.png", "out/a-2.json")
    predict(tmp_path, "photos/a.bmp", "out/a-3.json")
    save(tmp_path / "photos/y/a.png", PHOTO)
    correct(predict(tmp_path, "photos/x/a.png", "out/a.json", 255 - PHOTO))
    dataset = read(tmp_path, split)
    labels = all_labels(dataset)
    assert len(labels) == 3
    for example, found in zip(dataset.splits["train"], labels, strict=True):
        is_plain = np.array_equal(example.read_image(), PHOTO)
        np.testing.assert_array_equal(found, LABELS if is_plain else CORRECTED)


def test_namesakes_without_a_path_go_by_their_folders(tmp_path):
    sheet = predict(tmp_path, "photos/x/a.png", "out/x/a.json")
    correct(sheet, tmp_path / "out/y/a.json", imagePath=None, shapes=[])
    correct(sheet, imagePath=None)
    np.testing.assert_array_equal(all_labels(read(tmp_path, SPLITS[1])), [CORRECTED])


def test_a_file_that_was_copied_with_its_image_stays_with_it(tmp_path):
    sheet = predict(tmp_path, "a.png", "a.json")
    save(tmp_path / "b.png", PHOTO), correct(sheet, tmp_path / "b.json")
    np.testing.assert_array_equal(all_labels(read(tmp_path, {})), [LABELS, CORRECTED])


def test_splits_that_share_their_files_take_only_their_own_images(tmp_path):
    predict(tmp_path, "one/a.png", "out/a.json"), predict(tmp_path, "two/b.png", "out/b.json")
    train, test = ({"images": folder, "labels": "out"} for folder in ("one", "two"))
    assert len(all_labels(read(tmp_path, train))) == 2
    splits = read(tmp_path, train, test=test).splits
    assert [[example.name for example in split] for split in splits.values()] == [
        ["a.png"],
        ["b.png"],
    ]
    save(tmp_path / "elsewhere.png", PHOTO), save(tmp_path / "elsewhere.json", "broken")
    data = DataSettings(format="labelme", root=tmp_path, train=train, test=test)
    dataset = load_test_split(data, tmp_path, 0, CLASSES)
    assert ([example.name for example in dataset.splits["test"]], dataset.problems) == (
        ["b.png"],
        [],
    )


def test_the_written_path_leads_out_of_a_linked_folder(tmp_path):
    (tmp_path / "far/away").mkdir(parents=True)
    (tmp_path / "out").symlink_to("far/away")
    sheet = correct(predict(tmp_path, "photos/a.png", "out/a.json"))
    assert (sheet.parent / json.loads(sheet.read_text())["imagePath"]).is_file()
    np.testing.assert_array_equal(all_labels(read(tmp_path, SPLITS[0])), [CORRECTED])


def test_a_file_whose_image_is_gone_says_so(tmp_path):
    correct(predict(tmp_path, "photos/a.png", "out/a.json"), imagePath="C:\\gone\\a.png")
    assert "a.json: holds no image, and its imagePath" in read(tmp_path, SPLITS[0]).problems[0]
    np.testing.assert_array_equal(all_labels(read(tmp_path, SPLITS[1])), [CORRECTED])
