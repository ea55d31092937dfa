"""Stepping through stacks."""

import threading
from concurrent.futures import Future

import numpy as np
import pytest
import tifffile
from playwright.sync_api import expect

from jcseg_jax import Session
from jcseg_jax.config.data import DataSettings
from jcseg_jax.interactive.images import Images
from jcseg_jax.paint.pictures import Pictures
from jcseg_jax.paint.slices import stacks_among
from tests.paint.browsing import ON_DISC, ON_GROUND, colour, in_notebook, saved, teach, tint
from tests.paint.client import IMAGES, mask_of

DRAWN = """canvas => canvas.checkVisibility() && canvas.getContext("2d")
  .getImageData(0, 0, canvas.width, canvas.height).data.some(Boolean)"""
HOLD_UP = """async (painter, count) => {
  for (let step = 0; step < count; step++) {
    painter.dispatchEvent(new KeyboardEvent("keydown", {key: "ArrowUp", code: "ArrowUp"}));
    await new Promise(resolve => setTimeout(resolve, 30));
  }
}"""


def write_stack(path, axes, *sizes):
    """Each slice's grey level is its number."""
    levels = np.arange(np.prod(sizes), dtype=np.uint8).reshape(*sizes, 1, 1)
    tifffile.imwrite(path, np.tile(levels, (32, 32)), imagej=True, metadata={"axes": f"{axes}YX"})


def test_whole_stacks_are_found_among_the_images(folder):
    write_stack(folder / "1b.tif", "TZ", 2, 3), write_stack(folder / "4.tif", "Z", 5)
    images = Images(folder, DataSettings())
    first, second = stacks_among(images)
    assert first == {"first": 2, "axes": "TZ", "sizes": (2, 3)}
    assert second == {"first": 10, "axes": "Z", "sizes": (5,)}
    assert stacks_among(Images(images.files[:-1], DataSettings())) == [first]
    assert not stacks_among(Images(np.zeros((3, 8, 8)), DataSettings(), "CYX"))


def test_slices_keep_one_contrast_unless_one_is_far_brighter():
    gains = np.append(np.linspace(1, 1.3, 39), 9)
    volume = (gains[:, None, None] * np.tile(np.arange(100) * 10, (8, 1))).astype(np.uint16)
    pictures = Pictures(Images(volume, DataSettings(), "ZYX"))
    *usual, brightest = (pictures.facts(index)["ranges"][0] for index in range(40))
    assert len(set(usual)) == 1 and usual[0][1] < 1400 and brightest[1] > 8000


def test_images_that_are_passed_while_one_is_encoded_are_not_encoded(opened, monkeypatch):
    client, prepared, begun, encoded = opened(), [], threading.Event(), Future()
    client.until(lambda state: not state["is_busy"])

    def prepare(index):
        prepared.append(index)
        begun.set()
        return [encoded]

    monkeypatch.setattr(client.painter.predictor().learner, "prepare", prepare)
    client.call("image", image=1)
    assert begun.wait(240)
    client.call("image", image=2), client.call("image", image=3)
    encoded.set_result({})
    client.until(lambda state: not state["is_busy"])
    assert prepared == [1, 3]


@pytest.mark.slow
def test_sliders_and_keys_step_through_many_volumes(start, folder):
    for photo in folder.glob("*.png"):
        photo.unlink()
    write_stack(folder / "0.tif", "TZ", 4, 50)
    for number in range(1, 10):
        write_stack(folder / f"{number}.tif", "Z", 200)
    hand = start()
    page, neighbours = hand.page, hand.page.locator("canvas.neighbours")
    depth, time = (page.get_by_role("slider", name=name) for name in ("Depth", "Time"))

    def shown():
        hand.settle()
        return colour(hand, "photo", (0.5, 0.5))[0], neighbours.evaluate(DRAWN)

    expect(depth).to_have_attribute("aria-valuetext", "26 of 50")
    hand.keys("k", "k", "k", "k", "ArrowDown")
    assert shown() == (174, False)
    hand.stroke(*ON_DISC)
    expect(depth).to_have_attribute("aria-valuetext", "25 of 50, labelled")
    hand.keys("PageUp")
    assert shown() == (175, True) and not tint(hand, "strokes", (0.25, 0.25))
    hand.keys("g")
    assert shown() == (175, False)
    hand.keys("g", "+", "e")
    level = page.locator(".level").inner_text()
    time.press("ArrowLeft")
    assert shown() == (125, False) and page.locator(".marks i").count() == 1
    depth.fill("50")
    assert shown() == (149, False) and page.locator(".level").inner_text() == level
    expect(page.get_by_role("button", name="Eraser")).to_have_attribute("aria-pressed", "true")

    page.locator(".painter").press("ArrowRight")
    expect(time).to_be_hidden()
    expect(page.locator(".title")).to_contain_text("1.tif/slice 0101.tif")
    page.get_by_role("button", name="0.tif, 200 slices").click()
    assert shown() == (149, False) and page.locator(".track").bounding_box()["width"] < 1100
    assert saved(hand, folder, "0.tif/slice 0175.png").any()
    assert len([*(folder / "jcseg-paint" / "masks").rglob("*.png")]) == 1


@pytest.mark.slow
def test_quick_steps_in_a_notebook_keep_each_stroke_on_its_slice(context, tmp_path):
    volume = np.stack(IMAGES * 10)
    session = Session(volume, ["ground", "disc"], axes="ZYXC", recipe="fast", pixels={"scale": 1})
    with in_notebook(context, session.show(tmp_path)) as hand:
        page = hand.look().page
        page.get_by_role("button", name="ground", exact=True).click()
        teach(hand)
        # No slice arrives before its stroke, and a key does nothing in the middle of one.
        page.evaluate("void (kernelIsFree = new Promise(resolve => free = resolve))")
        hand.keys("ArrowUp")
        hand.stroke(*ON_DISC)
        hand.keys("ArrowUp", "1")
        page.mouse.move(*hand.at(ON_GROUND[0]))
        page.mouse.down()
        hand.keys("ArrowUp")
        page.mouse.up()
        hand.keys("ArrowUp")
        page.evaluate("free()")
        hand.settle()
        hand.requests.clear()
        page.locator(".painter").evaluate(HOLD_UP, 12)
        hand.settle()
        assert tint(hand, "prediction", (0.7, 0.75)) == "green"
        costly = [sent for sent in hand.requests if sent.get("method") in ("image", "predict")]
        assert {sent["arguments"]["image"] for sent in costly} == {35}
    names = sorted(path.name for path in (tmp_path / "masks").iterdir())
    values = {name.split("-")[1]: set(mask_of(tmp_path, name).flat) - {0} for name in names}
    assert values == {"20": {1, 2}, "21": {2}, "22": {1}}


@pytest.mark.slow
def test_measuring_asks_how_to_take_a_stack_that_does_not_say(start, folder):
    for photo in folder.glob("*.png"):
        photo.unlink()
    tifffile.imwrite(folder / "a.tif", np.array([IMAGES[0]] * 2), photometric="rgb", metadata=None)
    teach(hand := start())
    for choice, message in [("", "depth or time"), ("volume", "Measured 1 image")]:
        hand.page.get_by_role("button", name="Measure…").click()
        hand.page.get_by_label("Objects of stacks").select_option(choice)
        hand.page.get_by_role("button", name="Measure all").click()
        expect(hand.page.get_by_text(message).first).to_be_visible(timeout=240_000)
    assert ",volume," in (folder / "jcseg-paint/predictions/images.csv").read_text("utf-8-sig")
