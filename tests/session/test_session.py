import threading

import numpy as np
import pytest
from PIL import Image

from benchmarks.scribbles import scribbled
from jcseg_jax import InputError, Segmenter, Session, fit
from jcseg_jax.data.demo import CLASSES, scene
from tests.helpers import BACKBONE, save

SETTINGS = {"features": {"backbone": BACKBONE}, "pixels": {"scale": 1}}
IMAGES, MASKS = zip(*(scene(0, index) for index in range(6)), strict=True)
STROKES = [scribbled(mask, 0) for mask in MASKS]


class Counted:
    """A sequence of images that counts how often each is read."""

    def __init__(self, images, length):
        self.images, self.reads = images, np.zeros(length, int)

    def __len__(self):
        return len(self.reads)

    def __getitem__(self, index):
        self.reads[index] += 1
        return self.images[index % len(self.images)]


def painted(count=3, images=IMAGES, **settings):
    session = Session(images, CLASSES, **SETTINGS | settings)
    for index in range(count):
        session.set_strokes(index, STROKES[index])
    return session


@pytest.fixture(scope="module")
def session():
    return painted()


def test_labels_agree_with_every_stroke_and_reach_other_images(session):
    for index in range(6):
        labels = session.labels(index)
        assert labels.dtype == np.int32 and np.mean(labels == MASKS[index]) > 0.8
    wrong, own = STROKES[0].copy(), painted()
    wrong[5, 7] = (MASKS[0][5, 7] + 1) % len(CLASSES)
    own.set_strokes(0, wrong)
    np.testing.assert_array_equal(own.labels(0)[wrong >= 0], wrong[wrong >= 0])


def test_its_model_is_that_of_fit_and_its_head_without_the_spreading(session, tmp_path):
    session.model().save(tmp_path)
    model = Segmenter.load(tmp_path)
    assert model.classes == session.classes == list(CLASSES)
    np.testing.assert_array_equal(model.predict(IMAGES[4]), session.labels(4))
    fitted = fit(IMAGES[:3], STROKES[:3], CLASSES, **SETTINGS)
    assert set(fitted.calibrations) == set(model.calibrations)
    chances = fitted.predict_proba(IMAGES[4])
    np.testing.assert_allclose(chances, model.predict_proba(IMAGES[4]), atol=1e-4)
    commonest = np.bincount(session.labels(4).ravel()).argmax()
    names = "class_accuracy", "joint", "pixel_accuracy"
    rare, usual, common = (np.sum(model.predict(IMAGES[4], name) == commonest) for name in names)
    assert rare < usual < common


def test_it_labels_with_the_views_that_its_model_averages():
    session = painted(1, pixels={"scale": 1, "views": 2})
    np.testing.assert_array_equal(session.model().predict(IMAGES[4]), session.labels(4))


def test_changing_strokes_compiles_nothing(lowered):
    session = painted(1)
    session.labels(0)
    lowered.clear()
    one_class = np.where(STROKES[1] == 0, 0, -1)
    for index, strokes in [(1, one_class), (2, MASKS[2]), (3, STROKES[3]), (0, None)]:
        session.set_strokes(index, strokes)
        session.labels(index)
    session.add_class("kite")
    session.labels(0)
    assert lowered == []


def test_erased_strokes_are_forgotten(session):
    own = painted()
    for index in (3, 5):
        own.set_strokes(index, MASKS[index][::-1])
    assert np.mean(own.labels(4) == session.labels(4)) < 0.95
    own.set_strokes(5, None)
    own.set_strokes(3, np.full((128, 128), -1))
    assert np.mean(own.labels(4) == session.labels(4)) > 0.98


def test_classes_are_added_and_may_have_no_stroke():
    session, sky = Session(IMAGES[0], [], void=0, **SETTINGS), MASKS[0] == 0
    assert (session.labels(0) == -1).all()
    assert [session.add_class(name) for name in ("sky", "unused")] == [1, 2]
    session.set_strokes(0, 1 * (STROKES[0] == 0))
    assert (session.labels(0) == 0).all()
    with pytest.raises(InputError, match="two classes"):
        session.model()
    assert session.add_class("rest") == 3
    session.set_strokes(0, (STROKES[0] >= 0) * np.where(sky, 1, 3))
    assert np.mean(session.labels(0) == np.where(sky, 0, 2)) > 0.9
    assert session.model().mask_style.codes == (1, 2, 3)


def test_images_are_read_when_first_needed_and_encoded_once():
    images = Counted(IMAGES, 5000)
    session = painted(2, images)
    session.labels(4321)
    reads = images.reads.copy()
    assert np.count_nonzero(reads) <= 10
    session.set_strokes(0, MASKS[0])
    for index in (0, 1, 4321):
        session.labels(index)
    np.testing.assert_array_equal(images.reads, reads)


def test_what_exceeds_the_memory_is_dropped_and_encoded_again(monkeypatch):
    monkeypatch.setattr("jcseg_jax.interactive.encodings.room_for_maps", lambda _: 5e5)
    images = Counted(IMAGES, 6)
    session = painted(1, images)
    first = [session.labels(index) for index in range(6)][1]
    reads = images.reads.copy()
    session.labels(5)
    np.testing.assert_array_equal(session.labels(1), first)
    assert (images.reads - reads).tolist() == [0, 1, 0, 0, 0, 0]


def test_a_folder_may_hold_any_sizes_and_a_broken_file(tmp_path):
    big = np.tile(IMAGES[0], (2, 3, 1))[:201, :333]
    for name, content in {"a.png": "junk", "b.png": IMAGES[0], "c.png": IMAGES[1]}.items():
        save(tmp_path / name, content)
    save(tmp_path / "d.png", big)
    session = Session(tmp_path, CLASSES, **SETTINGS)
    assert (len(session), session.path(3)) == (4, tmp_path / "d.png")
    session.set_strokes(1, STROKES[0])
    assert np.mean(session.labels(3) == np.tile(MASKS[0], (2, 3))[:201, :333]) > 0.75
    with pytest.raises(InputError, match=r"a\.png: cannot be read"):
        session.labels(0)
    assert {one.image for one in session.suggest(9)} == {1, 2, 3}
    save(tmp_path / "a.png", IMAGES[0])
    assert np.mean(session.labels(0) == MASKS[0]) > 0.8


def test_it_suggests_the_place_that_no_stroke_explains():
    image, strokes = np.zeros((128, 192, 3), np.uint8), np.full((128, 192), -1)
    image[:, :96], image[:, 96:], strokes[::8, 8:88], strokes[::8, 104:184] = 40, 220, 0, 1
    odd = image.copy()
    odd[70:120, 120:180] = 130
    session = Session([image, image, odd], ["dark", "bright"], **SETTINGS)
    session.set_strokes(0, strokes)
    (first,), (own,) = session.suggest(), session.suggest(index=0)
    assert first.image == 2 and 70 <= first.row < 120 and 120 <= first.column < 180
    assert own.image == 0 and strokes[own.row, own.column] == -1


def test_threads_may_paint_and_look_at_once():
    session = painted(0)

    def paint(index):
        session.set_strokes(index, STROKES[index])
        found[index] = session.labels(index)

    found, threads = {}, [threading.Thread(target=paint, args=(index,)) for index in range(4)]
    for step in ("start", "join"):
        for thread in threads:
            getattr(thread, step)()
    for index in range(4):
        np.testing.assert_array_equal(
            found[index][STROKES[index] >= 0], MASKS[index][STROKES[index] >= 0]
        )


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("set_strokes", (0, STROKES[0][1:]), r"shape \(128, 128\)"),
        ("set_strokes", (0, IMAGES[0]), r"shape \(128, 128\)"),
        ("set_strokes", (0, STROKES[0] / 2), "hold"),
        ("set_strokes", (0, STROKES[0] * np.nan), "hold nan"),
        ("set_strokes", (0, STROKES[0] - 1), "hold -2"),
        ("set_strokes", (0, STROKES[0] + 7), "value 7"),
        ("set_strokes", (0, {"sky"}), "Only fit learns tags"),
        ("set_strokes", (6, STROKES[0]), "from 0 to 5"),
        ("labels", (-1,), "from 0 to 5"),
        ("labels", (1.0,), "from 0 to 5"),
        ("add_class", ("sky",), "already"),
        ("add_class", (" ",), "name"),
        ("suggest", (0,), "count"),
    ],
)
def test_bad_input_changes_nothing(session, method, arguments, message):
    before = session.labels(0)
    with pytest.raises(InputError, match=message):
        getattr(session, method)(*arguments)
    np.testing.assert_array_equal(session.labels(0), before)
    assert session.classes == list(CLASSES)


@pytest.mark.parametrize(
    ("images", "classes", "settings", "message"),
    [
        ([], CLASSES, {}, "is empty"),
        (5, CLASSES, {}, "expected a folder"),
        ("no/such/folder", CLASSES, {}, "does not exist"),
        (IMAGES, None, {}, "classes"),
        (IMAGES, ["a", "a"], {}, "names"),
        (IMAGES, CLASSES, {"model": "regions"}, "Use fit"),
        (IMAGES, CLASSES, {"pixels": {"head": "decoder"}}, "Use fit"),
        (IMAGES, CLASSES, {"output": "run"}, "output"),
    ],
)
def test_it_refuses_what_it_cannot_open(images, classes, settings, message):
    with pytest.raises(InputError, match=message):
        Session(images, classes, **settings)


@pytest.mark.parametrize(
    ("images", "count"),
    [
        (IMAGES[0], 1),
        (IMAGES[0][..., 0], 1),
        (Image.fromarray(IMAGES[0]), 1),
        (np.stack(IMAGES), 6),
        (np.stack(IMAGES)[..., 0], 6),
        (iter(IMAGES), 6),
    ],
)
def test_one_image_is_told_from_a_stack(images, count):
    session = Session(images, CLASSES, **SETTINGS)
    assert (len(session), session.labels(count - 1).shape) == (count, (128, 128))
