"""The painter in Chromium, while its server is stopped and its files change."""

import csv
import json

import numpy as np
import pytest
import tifffile
from PIL import Image
from playwright.sync_api import expect
from scipy import ndimage

from jcseg_jax import Segmenter
from tests.helpers import save
from tests.paint.browsing import ON_DISC, ON_GROUND, saved, teach, tint
from tests.paint.client import IMAGES

pytestmark = pytest.mark.slow
PAUSE_MS = 150


def slowly(hand, *actions):
    """Each is a key, or the points of a stroke."""
    for action in actions:
        hand.keys(action) if isinstance(action, str) else hand.stroke(*action)
        hand.page.wait_for_timeout(PAUSE_MS)


def stop(hand):
    hand.process.kill()
    hand.process.wait()
    expect(hand.page.get_by_role("alert")).to_contain_text("connection is lost")
    return hand.address.split(":")[2].partition("/")[0]


def show(hand, name):
    hand.page.get_by_role("button", name=name, exact=False).last.click()
    expect(hand.page.locator(".title")).to_contain_text(name)
    hand.look().settle()


def test_edits_without_a_server_reach_their_images_under_other_names(start, folder):
    teach(hand := start())
    taught = saved(hand, folder)
    slowly(hand, [(0.1, 0.9), (0.3, 0.9)])
    assert saved(hand, folder)[115, 25] == 2
    port = stop(hand)
    slowly(hand, "Control+z", [(0.7, 0.75)], [(0.5, 0.95)], "Control+z", "Control+z", "Control+y")
    hand.page.get_by_role("button", name="Clear").click()
    slowly(hand, "Control+z")
    expect(hand.page.get_by_role("alert")).to_contain_text("keeps 8 unsaved edits")
    hand.page.close()

    (folder / "0.png").rename(folder / "7.png")
    save(folder / "0.png", IMAGES[1] // 2)
    shape = {"label": "object", "points": [[20, 20], [44, 20], [44, 44], [20, 44]]}
    save(folder / "2.json", json.dumps({"imagePath": "2.png", "shapes": [shape]}))
    save(folder / "3.json", '{"imagePath": "3.png", "shapes": [')
    hand = start(port)
    mask = saved(hand, folder, "7.png")
    assert (mask[115, 25], mask[96, 89], mask[121, 64]) == (0, 2, 0)
    np.testing.assert_array_equal(mask[:64], taught[:64])
    assert tint(hand, "strokes", ON_DISC.mean(axis=0)) is None
    for name in ("7.png", "2.png"):
        show(hand, name)
        assert tint(hand, "strokes", ON_DISC.mean(axis=0)) == "green"
    assert hand.page.evaluate("localStorage.length") == 0


def test_the_table_counts_what_is_on_the_screen(start, folder):
    hand = start()
    hand.page.get_by_role("button", name="background", exact=True).dblclick(delay=70)
    hand.page.keyboard.type("lawn\n", delay=40)
    teach(hand)
    show(hand, "1.png")
    slowly(hand, "a")
    accepted = ndimage.label(saved(hand, folder, "1.png") == 2, np.ones((3, 3)))[1]
    slowly(hand, "2", ON_GROUND, [(0.1, 0.9)])
    shown = saved(hand, folder, "1.png")
    hand.page.get_by_role("button", name="Measure…").click()
    hand.page.get_by_role("button", name="Measure all").click()
    with hand.page.expect_download() as download:
        hand.page.get_by_role("button", name="objects.csv").click()
    rows = csv.DictReader(download.value.path().read_text("utf-8-sig").splitlines())
    count = ndimage.label(shown == 2, np.ones((3, 3)))[1]
    assert [row["class"] for row in rows if row["image"] == "1.png"] == ["object"] * count
    assert count == accepted + 2 > 2
    np.testing.assert_array_equal(Image.open(folder / "jcseg-paint/predictions/1.png"), shown)


def test_a_slider_counts_once_and_outlasts_the_same_command(start, folder):
    def save_model(hand):
        hand.page.get_by_role("button", name="Save model").click()
        expect(hand.page.locator(".job")).to_contain_text("The model is saved")
        stop(hand)
        return Segmenter.load(folder / "jcseg-paint/saved").calibrations["joint"].b.tolist()

    def resume():
        hand = start(0, "--model", folder / "jcseg-paint/saved")
        expect(hand.page.get_by_role("button", name="Accept prediction")).to_be_enabled()
        return hand

    teach(hand := start())
    slowly(hand, "m", "m")
    assert save_model(hand) == [0, -0.5]
    slowly(hand := resume(), "2", "m")
    saved(hand, folder)
    stop(hand)
    assert save_model(resume()) == [0, -0.75]


def test_a_stroke_on_no_data_leaves_paint_next_working(start, folder):
    for index, image in enumerate(IMAGES):
        (folder / f"{index}.png").unlink()
        values = np.where(np.arange(128)[:, None, None] < 104, image / 255, np.nan)
        tifffile.imwrite(folder / f"{index}.tif", np.float32(values), photometric="rgb")
    teach(hand := start())
    show(hand, "1.tif")
    slowly(hand, [(0.1, 0.9), (0.5, 0.95)])
    hand.settle()
    hand.page.get_by_role("button", name="Paint next").click()
    expect(hand.page.locator(".hint")).to_contain_text("ring")
    hand.look().settle()
    assert tint(hand, "prediction", ON_DISC.mean(axis=0)) == "green"
    assert not tint(hand, "prediction", (0.75, 0.9))
