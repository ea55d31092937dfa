"""Ask me and Verify in Chromium. The answers are simulated from the masks."""

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.paint.browsing import COLOUR_AT, tint
from tests.paint.client import IMAGES, MASKS

pytestmark = pytest.mark.slow


def answer(hand, count):
    """Fewer, if the figures come first."""
    for _ in range(count):
        if not (place := hand.question()):
            return
        hand.keys(str(MASKS[place[0]][place[1:]]))


def test_from_the_first_question_to_areas_with_error_bars(start):
    hand = start()
    page = hand.page
    hand.keys("q")
    first, close = hand.question(), page.get_by_label("The pixel, close up")
    box = close.bounding_box()
    middle = [box["x"] + box["width"] / 2, box["y"] + box["height"] / 2]
    np.testing.assert_array_equal(
        close.evaluate(COLOUR_AT, middle)[:3], IMAGES[first[0]][first[1:]]
    )
    hand.keys("n", *"quay 1", "Enter")
    expect(page.locator(".recent button")).to_have_text(["quay 1"])
    hand.keys("Backspace")
    assert hand.question() == first
    answer(hand, 24)
    expect(page.locator(".tally strong")).to_have_text("24 answers")

    # The server never hears of this answer until the page is loaded again.
    hand.question()
    page.evaluate("WebSocket.prototype.send = () => {}; null")
    hand.keys("Space")
    expect(page.locator(".saved")).to_have_text("Saving…")
    page.on("dialog", lambda dialog: dialog.accept())
    page.goto("about:blank")
    page.goto(f"{hand.address}#{first[0] + 1}")
    hand.look().settle()
    assert tint(hand, "prediction", (0.25, 0.25)) == "green"
    pins = page.locator(".pins button")
    expect(pins.first).to_be_visible()
    hand.stroke((np.array(first[:0:-1]) + 0.5) / 128)
    expect(page.get_by_role("heading", name="Correct this answer")).to_be_visible()
    expect(page.locator(".tally strong")).to_have_text("25 answers")
    hand.question()
    hand.keys("3")
    expect(page.get_by_role("button", name="Answer: quay 1")).to_be_visible()
    page.get_by_role("button", name="Answer: quay 1").click(button="right")
    expect(page.get_by_role("button", name="Answer: quay 1")).to_have_count(0)

    hand.keys("y")
    page.get_by_label("Points", exact=True).fill("30")
    page.locator(".drawing").get_by_label("Pixel size").fill("2 mm")
    hand.keys("Enter")
    hand.question()
    expect(page.locator("canvas.prediction")).to_be_hidden()
    page.reload()
    hand.question()
    expect(page.locator("canvas.prediction")).to_be_hidden()
    expect(page.locator(".tally strong")).to_have_text("About 30 points to go")
    answer(hand, 90)
    expect(page.locator(".headline")).to_contain_text("from 30 points")
    expect(page.locator(".remarks")).to_contain_text("not the variation between specimens")
    with page.expect_download() as download:
        page.get_by_role("button", name="Methods").click()
    assert "30 pixels of 4 images" in download.value.path().read_text()
    page.get_by_label("Further points").fill("5")
    page.get_by_role("button", name="Draw more points").click()
    expect(page.locator(".quiz")).to_be_visible()
    hand.question()
    hand.keys("Escape", "y")  # The last few questions come back.
    answer(hand, 15)
    expect(page.locator(".headline")).to_contain_text("from 35 points")
    page.get_by_role("button", name="Calibrate").click()
    expect(page.locator(".headline")).to_contain_text("before the calibration")
    hand.keys("Escape")
    expect(page.locator(".figure")).to_contain_text("35 verified points")
    page.get_by_role("button", name="Measure…").click()
    expect(page.get_by_role("dialog").get_by_label("Pixel size")).to_have_value("2 mm")
    hand.keys("Escape")

    hand.keys("y")
    page.get_by_role("button", name="New sample…").click()
    expect(page.get_by_label("Points", exact=True)).to_have_value("30")
    page.get_by_role("button", name="Draw the points").click()
    page.locator(".quiz").get_by_label("Sample", exact=True).select_option("1")
    expect(page.locator(".headline")).to_contain_text("from 35 points")
