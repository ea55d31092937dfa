"""The Object tool in Chromium, with a stand-in for SAM whose encoder the test holds up."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from playwright.sync_api import expect

from benchmarks.browser import Hand
from jcseg_jax.paint.pictures import Pictures
from jcseg_jax.paint.server import Server, listen
from tests.helpers import save
from tests.paint.browsing import colour, saved
from tests.paint.client import numbers_of

pytestmark = pytest.mark.slow
LEFT, RIGHT, APART, GROUND = (0.2, 0.25), (0.4, 0.25), (0.75, 0.75), (0.1, 0.9)


@pytest.fixture
def squares(tmp_path):
    """Two that touch, and a third."""
    numbers = np.zeros((128, 128), np.uint8)
    numbers[16:48, 12:38], numbers[16:48, 38:64], numbers[80:112, 80:112] = 1, 2, 3
    save(tmp_path / "squares" / "0.png", np.uint8([0, 190, 255, 255])[numbers])
    return numbers


@pytest.fixture
def hand(context, opened, squares, tmp_path):
    loop, ending = asyncio.new_event_loop(), asyncio.Event()
    with listen(0) as listener, ThreadPoolExecutor(1) as thread:
        server = Server(opened(tmp_path / "squares").painter, listener)
        thread.submit(loop.run_until_complete, server.serve(ending, lambda: None))
        try:
            (page := context.new_page()).goto(server.address)
            yield Hand(page).look()
        finally:
            loop.call_soon_threadsafe(ending.set)
    loop.close()


def test_objects_are_outlined_corrected_and_removed(hand, squares, stand_in_outliner, tmp_path):
    page, may_encode, encode = hand.page, threading.Event(), stand_in_outliner.encode
    stand_in_outliner.encode = lambda picture: may_encode.wait(120) and encode(picture)

    def point_at(point):
        page.mouse.move(*hand.at(point))
        hand.frames()
        page.wait_for_selector('.cursor[aria-busy="false"]')

    def offered(*points):
        hand.frames()
        page.wait_for_selector('.cursor[aria-busy="false"]')
        return [colour(hand, "cursor", point)[3] > 0 for point in points]

    def expect_numbers(*numbers):
        """Of the three squares. A click is saved once its outline has come."""
        for _ in range(100):
            saved(hand, tmp_path / "squares")
            found = numbers_of(tmp_path / "squares" / "jcseg-paint", "0.png")
            if found is not None and np.mean(found != np.array([0, *numbers])[squares]) < 0.02:
                return
        raise AssertionError(np.unique(found, return_counts=True))

    hand.keys("2", "r")
    expect(page.locator(".activity")).to_have_text("Preparing finer outlines…")
    expect(page.locator(".hint")).to_contain_text("rough")
    hand.stroke((0.6, 0.6), (0.9, 0.9))
    expect_numbers(0, 0, 1)
    may_encode.set()
    expect(page.locator(".hint")).to_contain_text("1 object.")

    point_at(LEFT)
    assert offered(LEFT, RIGHT, GROUND) == [True, False, False]
    page.mouse.wheel(0, -100)
    assert offered(LEFT, RIGHT, GROUND) == [True, True, False]
    hand.stroke(LEFT)
    expect_numbers(2, 2, 1)
    point_at(RIGHT)
    assert offered((0.15, 0.33), RIGHT) == [False, True]  # A click there would part the pair.
    point_at(LEFT)
    page.mouse.wheel(0, 100)
    expect_numbers(2, 0, 1)
    page.keyboard.down("Shift")
    hand.stroke(RIGHT)
    page.keyboard.up("Shift")
    expect_numbers(2, 2, 1)
    hand.keys("Control+z")
    hand.stroke(RIGHT)
    expect_numbers(2, 3, 1)
    assert any(
        colour(hand, "strokes", (x, 0.25)) == [255] * 4 for x in np.linspace(0.29, 0.305, 12)
    )

    hand.stroke(APART, button="right")
    expect_numbers(2, 3, 0)
    hand.keys("Control+z", "Control+z", "Control+z", "Control+z")
    expect_numbers(0, 0, 1)
    hand.stroke((0.05, 0.1), (0.55, 0.4))
    page.get_by_role("button", name="Add to the object").tap()
    for point in (LEFT, RIGHT):
        page.touchscreen.tap(*hand.at(point))
    expect_numbers(2, 2, 1)
    hand.stroke((0.45, 0.35), button="right")
    expect_numbers(2, 0, 1)


def test_an_early_click_waits_and_an_object_beyond_the_view_is_measured_whole(
    stand_in_outliner, hand, squares, tmp_path, monkeypatch
):
    page, may_search, regions = hand.page, threading.Event(), Pictures.regions
    monkeypatch.setattr(Pictures, "regions", lambda *at: may_search.wait(120) and regions(*at))
    encode = stand_in_outliner.encode
    stand_in_outliner.encode = lambda picture: may_search.wait(120) and encode(picture)
    hand.keys("2", "r")
    expect(page.locator(".hint")).to_contain_text("on their way")
    hand.stroke((0.6, 0.6), (0.9, 0.9))
    may_search.set()
    expect(page.locator(".hint")).to_contain_text("1 object. Click")

    page.mouse.move(*hand.at((0.4, 0.34)))
    page.keyboard.down("Control")
    for _ in range(5):
        page.mouse.wheel(0, -120)
    page.keyboard.up("Control")
    expect(page.locator(".hint")).to_contain_text("rough")
    expect(page.locator(".hint")).not_to_contain_text("rough")
    views = len(stand_in_outliner.encoded)
    page.mouse.click(*hand.at((0.4, 0.34)))
    expect(page.locator(".hint")).to_contain_text("2 objects.")
    assert len(stand_in_outliner.encoded) == views + 1

    page.get_by_role("button", name="Measure…").click()
    expect(page.get_by_label("Only my outlined objects")).to_be_checked()
    expect(page.get_by_label("Split touching objects")).to_be_hidden()
    page.get_by_role("button", name="Measure all").click()
    expect(page.locator(".job")).to_contain_text("2 outlined objects")
    numbers = numbers_of(tmp_path / "squares" / "jcseg-paint" / "outlined", "0.png")
    assert np.mean((numbers == 1) != (squares == 2)) < 0.002
