import numpy as np

from jcseg_jax import Session
from jcseg_jax.data.demo import CLASSES
from tests.session.test_session import IMAGES, MASKS, SETTINGS


def answer_all(session, count, masks=MASKS):
    for image, row, column in (places := session.ask(count)):
        label = int(masks[image % len(masks)][row, column])
        session.answer((image, row, column), None if label < 0 else label)
    return places


def test_a_folder_is_started_with_questions_alone():
    session = Session(IMAGES, CLASSES, **SETTINGS)
    places = [place for _ in range(4) for place in answer_all(session, 20)]
    assert len(set(places)) == 80 and list(session.answers) == places
    assert np.mean([session.labels(index) == MASKS[index] for index in range(6)]) > 0.85
    assert np.mean(session.model().predict(IMAGES[0]) == MASKS[0]) > 0.85
