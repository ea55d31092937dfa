import numpy as np
import pytest

from jcseg_jax import InputError, Session
from jcseg_jax.data.demo import CLASSES
from jcseg_jax.interactive.candidates import off_edges
from jcseg_jax.sampling.questions import Known, choose_questions
from tests.session.test_session import IMAGES, MASKS, SETTINGS, STROKES, Counted, painted


def answer_all(session, count, masks=MASKS):
    for image, row, column in (places := session.ask(count)):
        label = int(masks[image % len(masks)][row, column])
        session.answer((image, row, column), None if label < 0 else label)
    return places


def accuracy(session):
    return np.mean([session.labels(index) == MASKS[index] for index in range(6)])


def test_a_folder_is_started_with_questions_alone():
    session = Session(IMAGES, CLASSES, **SETTINGS)
    places = [place for _ in range(4) for place in answer_all(session, 20)]
    assert len(set(places)) == 80 and list(session.answers) == places
    assert accuracy(session) > 0.85
    assert np.mean(session.model().predict(IMAGES[0]) == MASKS[0]) > 0.85


@pytest.mark.slow
def test_questions_avoid_strokes_and_find_a_class_that_none_shows():
    session, hidden = (
        Session(IMAGES, CLASSES, **SETTINGS),
        np.bincount(np.ravel(MASKS)).argsort()[-4],
    )
    strokes = np.where(MASKS[0] == hidden, -1, MASKS[0])
    session.set_strokes(0, strokes)
    before = accuracy(session)
    places = [place for _ in range(3) for place in answer_all(session, 20)]
    assert all(strokes[row, column] < 0 for image, row, column in places if image == 0)
    found = np.array([session.labels(index) for index in range(6)])
    assert np.mean(found[np.array(MASKS) == hidden] == hidden) > 0.5
    assert accuracy(session) > before


def test_an_answer_is_replaced_and_taken_back():
    session = painted()
    before, (place,) = session.labels(4), session.ask(1)
    assert place not in session.ask(50)
    place = (4, 60, 70)
    for index in (0, len(CLASSES) - 1):
        session.answer(place, index)
        assert session.answers == {place: index} and session.labels(4)[60, 70] == index
    session.answer(place, None)
    assert session.answers == {place: None} and np.mean(session.labels(4) == before) > 0.99
    session.forget(place)
    assert session.answers == {}
    with pytest.raises(InputError, match="has no answer"):
        session.forget(place)


@pytest.mark.parametrize(
    ("place", "index", "words"),
    [
        ((0, 128, 0), 0, "outside of image 0, which has 128 rows"),
        ((0, 0, -1), 0, "outside"),
        ((6, 0, 0), 0, "Expected 0 to 5"),
        ((0, 1.5, 0), 0, "as integers"),
        (3, 0, "as integers"),
        ((0, 0, 0), len(CLASSES), "class's index"),
        ((0, 0, 0), -1, "None where you cannot tell"),
        ((0, 0, 0), CLASSES[0], "class's index"),
    ],
)
def test_a_bad_answer_changes_nothing(place, index, words):
    session = Session(IMAGES, CLASSES, **SETTINGS)
    session.answer((0, 0, 0), 1)
    with pytest.raises(InputError, match=words):
        session.answer(place, index)
    assert session.answers == {(0, 0, 0): 1}


def test_nothing_is_asked_where_there_is_no_data_and_a_small_image_runs_out():
    image = IMAGES[0].astype(np.float32)
    image[:, 4:] = image[20:] = np.nan
    session = Session([image, np.full_like(image, np.nan)], CLASSES, **SETTINGS)
    places = session.ask(1000)
    assert places and all(at == 0 and row < 19 and column < 3 for at, row, column in places)
    assert len(set(places)) == len(places) and session.ask(1) == []
    with pytest.raises(InputError, match="no data there"):
        session.answer((0, 50, 50), 0)
    with pytest.raises(InputError, match="count"):
        session.ask(0)


@pytest.mark.slow
def test_questions_move_on_through_a_thousand_images_and_read_few(monkeypatch):
    monkeypatch.setattr("jcseg_jax.interactive.candidates._FIRST_IMAGES", 2)
    monkeypatch.setattr("jcseg_jax.interactive.candidates._MOST_IMAGES", 4)
    monkeypatch.setattr("jcseg_jax.interactive.candidates._PIXELS", 2000)
    images = Counted(IMAGES, 1000)
    session = Session(images, CLASSES, **SETTINGS)
    session.set_strokes(0, STROKES[0])
    first, _, last = ({place.image for place in answer_all(session, 16)} for _ in range(3))
    assert not first & last and max(first | last) > 500
    assert np.count_nonzero(images.reads) <= 12 + 8  # and those that tell the images' kind


def test_a_pixel_moves_off_an_edge_and_onto_the_middle_of_a_line():
    image = np.zeros((9, 20, 3), np.uint8)
    image[:, 3:6] = image[:, 14:] = 200
    moved = off_edges(image, np.array([[4, 3], [4, 5], [4, 13], [4, 14]]))
    assert moved[:, 1].tolist() == [4, 4, 12, 15]


def test_questions_go_to_doubt_rare_classes_and_the_unknown_but_not_to_the_untellable():
    random = np.random.default_rng(0)
    # Sure, doubted and common, doubted and rare, sure but unlike all, and doubted but untellable.
    kinds = np.repeat(range(5), [4000, 200, 200, 100, 200])
    table = [[0.98, 0.01, 0.01], [0.5, 0.45, 0.05], [0.05, 0.45, 0.5]]
    chances, centres = np.array(table)[[0, 1, 2, 0, 2]][kinds], 5 * np.eye(5, 12)
    features = centres[kinds] + 0.3 * random.normal(size=(len(kinds), 12))
    known, is_open = Known(centres[:3], centres[4:]), np.arange(len(kinds)) % 2 == 0
    draws = [
        choose_questions(features, np.ones(12), is_open, chances, known, 10, random)
        for _ in range(20)
    ]
    assert is_open[draws].all()
    odds = np.bincount(kinds[np.ravel(draws)]) / np.bincount(kinds)
    assert odds[2] > 2 * odds[4] and odds[2] > odds[1] and min(odds[1:4]) > 5 * odds[0]
