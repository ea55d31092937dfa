"""`Session.outline`, with a stand-in for SAM that floods a colour."""

import numpy as np
import pytest

from jcseg_jax import InputError, Session
from jcseg_jax.interactive.outlines import _window_around


@pytest.fixture(autouse=True)
def no_features(monkeypatch):
    """Outlines need none, and a session would encode its first image in the background."""
    monkeypatch.setattr("jcseg_jax.interactive.learner.Encodings.request", lambda *_: None)


def drawn(shape, *boxes):
    mask = np.zeros(shape, bool)
    for top, left, bottom, right in boxes:
        mask[top:bottom, left:right] = True
    return mask


def opened(mask):
    return Session([np.uint8(200) * mask], [])


@pytest.mark.parametrize("bands", [(), (3,), (7,)])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.float32])
def test_a_click_or_a_box_outlines_in_every_kind_of_image(stand_in_outliner, bands, dtype):
    truth = drawn((64, 128), (10, 40, 30, 90))
    image = np.multiply.outer(10 + truth * (200 if dtype == np.uint8 else 3000), np.ones(bands))
    session = Session([image.astype(dtype)], [])
    for prompt in {"inside": [(12, 80)]}, {"box": (-5, 30, 40, 999)}:
        masks = session.outline(0, **prompt)
        assert masks.dtype == bool and np.array_equal(masks[0], truth)
    assert stand_in_outliner.encoded == [(64, 128)]


def test_pixels_without_data_are_in_no_outline(stand_in_outliner):
    truth, gap = drawn((64, 128), (10, 40, 30, 90)), drawn((64, 128), (18, 60, 22, 64))
    masks = Session([np.where(gap, np.nan, truth)], []).outline(0, [(12, 80)])
    assert np.array_equal(masks[0], truth & ~gap) and not masks[:, gap].any()


def test_the_window_closes_in_on_a_small_object_and_widens_for_a_long_one(stand_in_outliner):
    small, long = (1301, 2203, 1312, 2216), (400, 800, 480, 2400)
    session = opened(drawn((1536, 2560), small, long))
    assert np.array_equal(session.outline(0, [(1305, 2210)])[0], drawn((1536, 2560), small))
    assert stand_in_outliner.encoded == [(1024, 1024), (256, 256)]
    session.outline(0, [(1306, 2211)], [(1290, 2200)])
    assert len(stand_in_outliner.encoded) == 2
    assert (session.outline(0, [(440, 900)])[0] != drawn((1536, 2560), long)).sum() < 8000
    assert stand_in_outliner.encoded[2:] == [(1024, 1024), (1536, 2560)]


def test_a_window_lies_in_the_image_and_holds_the_prompt():
    random = np.random.default_rng(0)
    for _ in range(500):
        shape = tuple(random.integers(1, 6000, 2))
        points = (random.random(2) + random.normal(0, random.random() ** 4, (3, 2))).clip(0, 1)
        window = _window_around(points := points * shape, random.choice([256, 1024]), shape)
        corners = np.array([(0, 0), window[:2], points.min(0), points.max(0)])
        assert (np.diff([*corners, (window.bottom, window.right), shape], axis=0) >= 0).all()


def test_only_the_latest_views_are_kept(stand_in_outliner):
    session = Session([np.zeros((8, 8), np.uint8)] * 7, [])
    for index in [*range(7), 6, 1, 0]:
        session.outline(index, [(3, 3)])
    assert len(stand_in_outliner.encoded) == 8


@pytest.mark.parametrize(
    ("prompt", "cause"),
    [
        ({}, "a pixel inside the object, or a box"),
        ({"outside": [(1, 1)]}, "a pixel inside the object, or a box"),
        ({"inside": (3, 4)}, r"inside: expected a list of \(row, column\)"),
        ({"inside": [(3, 4, 5)]}, "inside: expected"),
        ({"inside": ["34"]}, "inside: expected"),
        ({"inside": [(3, np.nan)]}, "inside: expected"),
        ({"inside": [(20, 3)]}, "row 20, column 3 is not in .* 20 rows and 30 columns"),
        ({"inside": [(3, 3)], "outside": [(-1, 3)]}, "outside: row -1"),
        ({"inside": [(3, 3)], "outside": [(3, 3)]}, "also inside"),
        ({"box": (1, 2, 3)}, r"box: expected \(top, left, bottom, right\)"),
        ({"box": (9, 9, 2, 12)}, "holds no pixel"),
        ({"box": (20, 0, 40, 9)}, "holds no pixel"),
        ({"index": 1, "inside": [(3, 3)]}, "index: expected"),
    ],
)
def test_a_bad_prompt_is_refused_before_any_download(prompt, cause):
    with pytest.raises(InputError, match=cause):
        opened(drawn((20, 30))).outline(**{"index": 0} | prompt)
