"""The whole painter, from its command to its page in Chromium."""

import os

import numpy as np
import pytest
from playwright.sync_api import expect
from scipy import ndimage

from benchmarks.browser import Hand, painter
from jcseg_jax import Segmenter, Session
from tests.helpers import save
from tests.paint.browsing import ON_DISC, ON_GROUND, colour, in_notebook, saved, teach, tint
from tests.paint.client import IMAGES, MASKS
from tests.paint.scenes import write_map

pytestmark = pytest.mark.slow


def test_from_the_first_stroke_to_a_saved_model(start, folder, context):
    visited = []
    context.on("request", lambda request: visited.append(request.url))
    hand = start()
    page = hand.page
    expect(page.locator(".hint")).to_contain_text("Paint a stroke")
    teach(hand)
    assert tint(hand, "strokes", (0.25, 0.25)) == "green"
    page.get_by_role("button", name="Paint next").click()
    expect(page.locator(".hint")).to_contain_text("ring")
    hand.look().settle()
    assert tint(hand, "prediction", (0.7, 0.75)) == "green"
    hand.keys("o")
    hand.settle()
    assert not tint(hand, "prediction", (0.7, 0.75))
    hand.keys("d")
    hand.settle()
    assert tint(hand, "prediction", (0.1, 0.9)) == "other"
    hand.keys("d", "a")
    index = int(page.url.rpartition("#")[2]) - 1
    assert np.mean(saved(hand, folder, f"{index}.png") == MASKS[index]) > 0.9
    expect(page.locator('.tile[aria-pressed="true"]')).to_have_text("accepted")
    hand.keys("m", "m")
    hand.settle()
    page.get_by_role("button", name="Save model").click()
    expect(page.locator(".job")).to_contain_text("The model is saved")
    model = Segmenter.load(folder / "jcseg-paint" / "saved")
    assert model.calibrations["joint"].b.tolist() == [0, -0.5]
    assert all(url.startswith(hand.address.partition("/?")[0]) for url in visited)


def test_each_tool_and_each_kind_of_pointer(start, folder):
    hand = start()
    page = hand.page
    hand.keys("p")
    for corner in [(0.5, 0.5), (1.02, 0.5), (1.02, 1.01), (0.5, 1.01), (0.5, 0.5)]:
        hand.stroke(corner)
    square = saved(hand, folder)
    assert square[65:, 65:].all() and not square[:63].any() and not square[:, :63].any()
    hand.keys("e", "]", "]", "]")
    hand.stroke((0.75, 0.4), (0.75, 0.9))
    assert not saved(hand, folder)[70:110, 95:97].any()
    hand.keys("Control+z")
    np.testing.assert_array_equal(saved(hand, folder), square)
    hand.keys("Control+y")
    assert not saved(hand, folder)[90, 96]

    page.get_by_role("button", name="Clear").click()
    hand.keys("2", "r")
    hand.frames()
    expect(page.locator(".hint")).to_contain_text("their model is missing")
    expect(page.locator(".activity")).not_to_have_text("Finding the regions…")
    hand.stroke((0.25, 0.25))
    small = saved(hand, folder) > 0
    assert np.mean(MASKS[0][small] == 2) > 0.8
    for _ in range(6):
        page.mouse.wheel(0, -100)
        hand.frames()
    hand.stroke((0.25, 0.25))
    assert saved(hand, folder).astype(bool).sum() > small.sum()

    page.get_by_role("button", name="Clear").click()
    hand.keys("b")
    device = page.context.new_cdp_session(page)

    def touch(kind, *points):
        places = [dict(zip("xy", hand.at(one), strict=True), id=i) for i, one in enumerate(points)]
        device.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": places})

    for step in (("Start", (0.1, 0.1)), ("Move", (0.4, 0.1)), ("End",)):
        touch(*step)
    drawn, level = saved(hand, folder), page.locator(".level").inner_text()
    assert drawn[12, 30] == 2
    touch("Start", (0.4, 0.5))
    touch("Start", (0.4, 0.5), (0.6, 0.5))
    touch("Move", (0.2, 0.5), (0.8, 0.5))
    touch("End")
    expect(page.locator(".level")).not_to_have_text(level)
    np.testing.assert_array_equal(saved(hand, folder), drawn)
    # Zoomed in threefold about the middle, the pen lands nearer to that.
    for kind in ("mousePressed", "mouseReleased"):
        place = dict(zip("xy", hand.at((0.8, 0.5)), strict=True))
        pen = {"type": kind, "pointerType": "pen", "button": "left", "clickCount": 1}
        device.send("Input.dispatchMouseEvent", pen | place)
    assert saved(hand, folder)[64, 77] == 2


def test_names_stay_text_and_a_second_tab_follows(start, folder, context):
    markup = "<img src=x onerror=alert(1)>"
    save(folder / f"z{markup}.png", IMAGES[0])
    hand, other = start(), Hand(context.new_page())
    other.page.goto(hand.address)
    other.look()
    hand.page.get_by_role("button", name="Add a class").click()
    hand.page.get_by_role("textbox", name="Name").fill(markup)
    hand.keys("Enter")
    hand.stroke(*ON_DISC)
    expect(other.page.locator(".name").last).to_have_text(markup)
    other.stroke(*ON_GROUND)
    other.settle()
    assert set(saved(other, folder).flat) == {0, 1, 3}
    assert tint(other, "strokes", (0.25, 0.25)) == "other"
    hand.page.locator(".tile").last.click()
    expect(hand.page.locator(".title")).to_contain_text(markup)
    assert hand.page.locator("img").count() == 0
    hand.keys("Delete")
    expect(hand.page.locator(".name")).to_have_count(2)
    hand.page.locator(".message").get_by_role("button", name="Undo").click()
    expect(hand.page.locator(".name")).to_have_count(3)


def test_no_stroke_is_lost_to_a_refusing_disk_or_a_killed_server(start, folder):
    hand, masks = start(), folder / "jcseg-paint" / "masks"
    masks.symlink_to(masks.with_name("unplugged"))
    hand.stroke(*ON_GROUND)
    expect(hand.page.get_by_role("alert")).to_contain_text("Not saved")
    masks.unlink()
    assert saved(hand, folder)[15, 95] == 1
    hand.process.kill()
    hand.process.wait()
    hand.stroke(*ON_DISC)
    expect(hand.page.get_by_role("alert")).to_contain_text("keeps 1 unsaved edit")
    hand.page.close()
    hand = start(hand.address.split(":")[2].partition("/")[0])
    after = saved(hand, folder)
    assert after[15, 95] == after[32, 32] == 1
    hand.keys("ArrowRight")
    expect(hand.page.locator(".title")).to_contain_text("1.png")
    hand.page.reload()
    expect(hand.page.locator(".title")).to_contain_text("1.png")


def test_thousands_of_images_make_few_thumbnails(start, folder):
    for index in range(3000):
        os.link(folder / "1.png", folder / f"more{index:04}.png")
    page = start().page
    page.locator(".window").evaluate("strip => strip.scrollTo(1e6, 0)")
    page.get_by_role("button", name="more2999.png").click()
    expect(page.locator(".title")).to_contain_text("more2999.png")
    assert page.locator(".tile").count() < 20


def test_a_map_opens_on_data_and_shows_where_its_window_lies(start, folder):
    for photo in folder.glob("*.png"):
        photo.unlink()
    write_map(folder / "map.tif")
    hand = start()
    title, overview = hand.page.locator(".title"), hand.page.locator(".overview")
    expect(title).to_contain_text("1400x1400+2800+0")
    overview.click(position={"x": 75, "y": 125})
    expect(title).to_contain_text("1400x1400+1400+2800")
    expect(hand.look().page.locator(".title")).to_contain_text("29% no data")
    frame = "canvas => canvas.getContext('2d').getImageData(50, 125, 1, 1).data[3]"
    assert overview.evaluate(frame) > 200
    assert len({tuple(colour(hand, "photo", (0.1 + step / 200, 0.5))) for step in range(8)}) > 1


def test_a_changed_image_asks_and_the_report_is_linked(opened, folder, context, demo):
    client = opened(model=demo[1])
    painted = client.teach(0), client.teach(1)
    client.painter.close()
    for index in (0, 1):
        save(folder / f"{index}.png", IMAGES[index] // 2)
    with painter(folder, "--port", 0) as (_, address):
        hand = Hand(context.new_page())
        page, question = hand.page, hand.page.locator(".question")
        page.goto(address)
        expect(question).to_contain_text("has changed")
        expect(page.locator(".stage")).to_have_attribute("aria-disabled", "true")
        question.get_by_role("button", name="Keep the labels").dblclick(delay=100)
        hand.look().settle()
        assert tint(hand, "strokes", (0.25, 0.25))
        np.testing.assert_array_equal(saved(hand, folder), painted[0])
        hand.keys("ArrowRight")
        question.get_by_role("button", name="Start afresh").click()
        hand.look().settle()
        assert not tint(hand, "strokes", (0.25, 0.25))
        with context.expect_page() as report:
            page.get_by_role("link", name="Report").click()
        expect(report.value.locator("body")).to_contain_text(demo[2].classes[0])


def test_the_same_page_works_as_a_widget(context, tmp_path):
    session = Session(IMAGES, ["ground", "disc"], recipe="fast", pixels={"scale": 1})
    with in_notebook(context, session.show(tmp_path / "painted")) as hand:
        hand.look().page.get_by_role("button", name="ground", exact=True).click()
        teach(hand)
        assert tint(hand, "prediction", (0.7, 0.75)) == "green"
        assert np.mean(session.labels(1) + 1 == MASKS[1]) > 0.9
        hand.page.get_by_role("button", name="Ask me").click()
        first = hand.question()
        hand.keys("2")
        assert hand.question() != first
        expect(hand.page.locator(".tally strong")).to_have_text("1 answer")


def test_the_tables_are_downloaded_also_after_another_job(start):
    teach(hand := start())
    hand.page.get_by_role("button", name="Measure…").click()
    hand.page.get_by_label("Smallest object").fill("200")
    hand.page.get_by_label("Pixel size").fill("2 mm")
    hand.page.get_by_role("button", name="Measure all").click()
    expect(hand.page.locator(".job")).to_contain_text("Measured")
    hand.page.get_by_role("button", name="Save model").click()
    expect(hand.page.locator(".job")).to_contain_text("saved")
    with hand.page.expect_download() as download:
        hand.page.get_by_role("button", name="images.csv").click()
    *_, last = download.value.path().read_text("utf-8-sig").splitlines()
    name, _, pixels, _, area, objects, unit = last.split(",")
    assert (name, int(area), unit) == ("3.png", 4 * int(pixels), "mm")
    assert int(objects) == ndimage.label(MASKS[3] == 2)[1]
