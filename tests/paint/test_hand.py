"""The page under a hand that is as slow as a person's, once there is a model."""

import numpy as np
import pytest
from playwright.sync_api import expect

from benchmarks.browser import Hand, painter
from tests.helpers import save
from tests.paint.browsing import colour, saved, teach, tint
from tests.paint.client import IMAGES, MASKS, QUICK

pytestmark = pytest.mark.slow
LAPTOP = {"width": 1366, "height": 650}
CLICK_MS, KEY_MS = 70, 40
IN_DISC, IN_OTHER_DISC, IN_GROUND = (0.25, 0.25), (0.7, 0.75), (0.1, 0.9)
SQUARE = [(0.05, 0.6), (0.3, 0.6), (0.3, 0.8), (0.05, 0.8)]
PLACES = """() => [...document.querySelectorAll(
  ".toolbar :is(button, [type=number]), aside :is(button, input, a), .summary button, .stage"
)].filter(control => !control.hidden).map(control => {
  const {x, y, width, height} = control.getBoundingClientRect();
  return [x, y, width, height];
})"""


@pytest.fixture(scope="module")
def taught(browser, tmp_path_factory):
    """One painter for all tests, as it takes seconds to start. They paint the second image."""
    folder = tmp_path_factory.mktemp("photos")
    for index, image in enumerate(IMAGES):
        save(folder / f"{index}.png", image)
    with (
        painter(folder, "--port", 0, "--set", *QUICK) as (_, address),
        browser.new_page(viewport=LAPTOP) as page,
    ):
        page.goto(address)
        hand = Hand(page).look()
        hand.untaught = page.evaluate(PLACES)
        teach(hand)
        hand.folder, hand.address = folder, address
        yield hand


@pytest.fixture
def hand(taught):
    page, errors = taught.page, []
    page.on("pageerror", lambda error: errors.append(error))
    page.goto("about:blank")
    page.goto(f"{taught.address}#2")
    if taught.look().page.get_by_role("button", name="Clear").is_enabled():
        click(taught, "Clear")
    taught.settle()
    yield taught
    assert not errors


def click(hand, name):
    hand.page.get_by_role("button", name=name, exact=True).click(delay=CLICK_MS)


def double_click(hand, name):
    """At one place on the screen, whatever the first click brings there."""
    box = hand.page.get_by_role("button", name=name, exact=True).bounding_box()
    hand.page.mouse.move(box["x"] + 12, box["y"] + 12)
    for count in (1, 2):
        hand.page.mouse.down(click_count=count)
        hand.page.wait_for_timeout(CLICK_MS)
        hand.page.mouse.up(click_count=count)
        hand.page.wait_for_timeout(CLICK_MS)


def write(hand, text):
    hand.page.keyboard.type(text, delay=KEY_MS)


def mask(hand):
    hand.settle()
    exists = (hand.folder / "jcseg-paint" / "masks" / "1.png").exists()
    return saved(hand, hand.folder, "1.png") if exists else np.zeros((128, 128))


def corners(hand, points, button="left"):
    for point in points:
        hand.stroke(point, button=button)
        hand.page.wait_for_timeout(CLICK_MS)


def test_nothing_moves_and_a_typed_name_is_no_shortcut(hand):
    names = hand.page.locator(".name")
    assert hand.page.evaluate(PLACES) == hand.untaught
    double_click(hand, "object")
    write(hand, "granule")
    hand.stroke(IN_GROUND)
    expect(names).to_have_text(["background", "granule"])
    hand.keys("m")
    assert not mask(hand).any()
    assert hand.page.evaluate(PLACES) == hand.untaught
    hand.keys("l")
    double_click(hand, "Rename")
    write(hand, "object\n")
    expect(names).to_have_text(["background", "object"])


def test_a_new_class_is_named_at_once_and_its_deletion_is_undone_after_a_reload(hand):
    names = hand.page.locator(".name")
    hand.page.keyboard.type("nasal")
    expect(names).to_have_count(3)
    hand.stroke((0.1, 0.5), (0.3, 0.5))
    expect(names).to_have_text(["background", "object", "asal"])
    assert set(mask(hand).flat) == {0, 3}
    hand.keys("1")
    hand.stroke(IN_GROUND)
    hand.keys("3")
    double_click(hand, "Delete")
    expect(names).to_have_count(2)
    hand.page.reload()
    hand.look().keys("Control+z")
    expect(names).to_have_count(3)
    assert set(mask(hand).flat) == {0, 1, 3}
    hand.keys("Control+y")
    expect(names).to_have_count(2)
    for step in ("Deleted classes", "Restore asal", "Close", "asal", "Delete"):
        click(hand, step)
    expect(names).to_have_count(2)


def test_a_typed_size_applies_at_once_and_space_drags_after_a_field(hand):
    size = hand.page.get_by_label("Brush size in pixels")
    size.click()
    write(hand, "20")
    hand.stroke((0.3, 0.5), (0.7, 0.5))
    before = mask(hand)
    assert abs(np.count_nonzero(before[:, 64]) - 20) <= 1
    for field in (size, *map(hand.page.get_by_label, ["Opacity of the class", "Colour of object"])):
        left = hand.box[0]
        field.click() if field is size else field.focus()
        hand.page.mouse.move(*hand.at((0.5, 0.2)))
        hand.page.keyboard.down("Space")
        hand.stroke((0.5, 0.2), (0.6, 0.2))
        hand.page.keyboard.up("Space")
        assert hand.look().box[0] > left + 20
    np.testing.assert_array_equal(mask(hand), before)


def test_a_polygons_corners_are_undone_and_moved_and_the_right_button_erases(hand):
    hand.stroke((0.5, 0.1), (0.9, 0.1))
    hand.keys("p")
    corners(hand, [*SQUARE, (0.9, 0.9), (0.9, 0.5)])
    click(hand, "Undo")
    hand.keys("Control+z", "Control+z", "Control+y")
    hand.stroke(SQUARE[1], (0.3, 0.4))
    hand.page.mouse.dblclick(*hand.at(SQUARE[0]), delay=CLICK_MS)
    filled = mask(hand)
    assert filled[12, 90] and filled[58, 36] and filled[100, 10] and not filled[40:, 40:].any()
    hand.stroke(SQUARE[3], (0.25, 0.8))
    assert mask(hand)[58, 36] and not mask(hand)[100, 10]
    hand.keys("Control+z")
    np.testing.assert_array_equal(mask(hand), filled)
    corners(hand, SQUARE, button="right")
    hand.keys("Enter")
    assert mask(hand)[58, 36] and not mask(hand)[78:101].any()


def test_undo_after_an_eraser_that_hit_nothing_leaves_the_stroke(hand):
    hand.stroke((0.5, 0.1), (0.9, 0.1))
    hand.stroke((0.5, 0.5), (0.9, 0.5), button="right")
    hand.keys("Control+z")
    assert mask(hand).any()
    hand.keys("Control+z")
    assert not mask(hand).any()


def test_shortcuts_work_on_other_keyboards(hand):
    device = hand.page.context.new_cdp_session(hand.page)

    def press(key, code, modifiers=0):
        for kind in ("keyDown", "keyUp"):
            event = {"type": kind, "key": key, "code": code, "modifiers": modifiers}
            device.send("Input.dispatchKeyEvent", event)

    hand.stroke((0.5, 0.1), (0.9, 0.1))
    pressed = hand.page.locator(':is(.tool, .name)[aria-pressed="true"]')
    for key, code, chosen in [
        ("é", "Digit2", ["Brush", "object"]),  # French
        ("&", "Digit1", ["Brush", "background"]),
        ("\u0443", "KeyE", ["Eraser", "background"]),  # Russian
        ("p", "KeyR", ["Polygon", "background"]),  # Dvorak
        ("x", "KeyB", ["Polygon", "background"]),
        ("لا", "KeyB", ["Brush", "background"]),  # Arabic
    ]:
        press(key, code)
        assert pressed.all_inner_texts() == chosen
    press("]", "Digit9", modifiers=3)  # German, with AltGr
    press("ъ", "BracketRight")
    expect(hand.page.get_by_label("Brush size in pixels")).to_have_value("4")
    press("я", "KeyZ", modifiers=2)
    assert not mask(hand).any()


def test_a_region_click_saves_the_region_that_is_shown_after_keys_have_moved_the_image(hand):
    preview = "canvas => canvas.getContext('2d').getImageData(0, 0, canvas.width, canvas.height)"
    hand.page.mouse.move(*hand.at((0.4, 0.4)))
    hand.keys("2", "r", "+", "Shift+ArrowLeft")
    expect(hand.page.locator(".activity")).not_to_have_text("Finding the regions…")
    hand.frames()

    def covered(layer):
        script = f"c => ({preview})(c).data.filter((_, at) => at % 28 === 3).join()"
        return np.array(hand.page.locator(layer).evaluate(script).split(","), int) > 0

    shown = covered("canvas.cursor")
    hand.page.mouse.down()
    hand.page.wait_for_timeout(CLICK_MS)
    hand.page.mouse.up()
    assert mask(hand).any()
    painted = covered("canvas.strokes")
    assert shown[painted].mean() > 0.97 and painted[shown].mean() > 0.6


def test_the_prediction_stays_beside_wide_strokes_and_says_when_a_mask_covers_it(hand):
    hand.page.get_by_label("Brush size in pixels").fill("30")
    hand.stroke((0.1, 0.5), (0.1, 0.9), (0.45, 0.9), (0.45, 0.9), (0.3, 0.6))
    hand.stroke((0.55, 0.1), (0.9, 0.1), (0.9, 0.35))
    assert mask(hand).astype(bool).mean() > 0.3
    assert tint(hand, "prediction", IN_DISC) == "green"
    hand.keys("a")
    expect(hand.page.locator(".hint")).to_contain_text("mask covers the prediction")
    assert tint(hand, "strokes", IN_DISC) == "green" and not tint(hand, "strokes", IN_GROUND)


def test_accept_takes_only_what_is_shown(hand):
    for hide in (lambda: hand.keys("v"), lambda: hand.keys("d")):
        hide()
        hand.settle()
        hand.keys("a")
        assert not mask(hand).any() and tint(hand, "prediction", IN_DISC) == "green"
    click(hand, "Show the prediction")
    assert not tint(hand, "prediction", IN_DISC)
    expect(hand.page.locator(".hint")).to_contain_text("hidden")
    double_click(hand, "Accept prediction")
    assert not mask(hand).any()
    click(hand, "Show background")
    click(hand, "Accept prediction")
    assert set(mask(hand).flat) == {0, 2} and np.mean((mask(hand) == 2) == (MASKS[1] == 2)) > 0.9


def test_the_background_is_untinted_and_each_class_has_its_opacity_and_eye(hand):
    def opacity():
        return colour(hand, "prediction", IN_OTHER_DISC)[3] / 255

    assert not tint(hand, "prediction", IN_GROUND) and opacity() == pytest.approx(0.4)
    hand.page.get_by_label("Opacity of the prediction").fill("0.8")
    click(hand, "object")
    hand.page.get_by_label("Opacity of the class").fill("0.5")
    assert opacity() == pytest.approx(0.4)
    click(hand, "Show object")
    assert opacity() == 0
    expect(hand.page.locator(".hint")).to_contain_text("hidden")
    hand.stroke(IN_DISC)
    hand.settle()
    assert tint(hand, "strokes", IN_DISC) == "green"


def test_a_refusal_ends_with_its_cause(hand):
    message = hand.page.locator(".message").first
    hand.keys("2", "F2")
    write(hand, "background\n")
    expect(message).to_contain_text("Not done")
    hand.stroke(IN_DISC)
    assert message.inner_text() == ""


def test_a_double_click_on_a_dialog_paints_nothing_behind_it(hand):
    click(hand, "Measure…")
    hand.page.get_by_role("button", name="Close").dblclick(delay=CLICK_MS)
    assert not mask(hand).any()


def test_the_ring_of_paint_next_is_in_sight_at_any_zoom(hand):
    ring = """canvas => {
      const {data} = canvas.getContext("2d").getImageData(0, canvas.height >> 1, canvas.width, 1);
      return data.filter((value, at) => at % 4 === 3 && value).length;
    }"""
    hand.keys(*"+" * 6, *["Shift+ArrowLeft"] * 20)
    click(hand, "Paint next")
    expect(hand.page.locator(".hint")).to_contain_text("ring")
    hand.settle()
    assert hand.page.locator("canvas.cursor").evaluate(ring) >= 12


def test_each_channel_is_hidden_and_brightened_alone(hand):
    red, green, blue, _ = colour(hand, "photo", IN_GROUND)
    click(hand, "Contrast and channels")
    click(hand, "Show channel 2")
    hand.page.get_by_label("Gain of channel 3").fill("1")
    hand.settle()
    np.testing.assert_allclose(colour(hand, "photo", IN_GROUND)[:3], [red, 0, 2 * blue], atol=2)
    click(hand, "Reset")
    hand.settle()
    assert colour(hand, "photo", IN_GROUND)[:3] == [red, green, blue]


def test_the_models_panel_asks_for_no_labels_that_are_there(hand):
    meaning = """async state => {
      const {meaningOf} = await import(new URL("model.js", document.scripts[0].src));
      return meaningOf({source: "quick", ...state});
    }"""
    assert "two classes" in hand.page.evaluate(meaning, {"labelled": [], "is_starting": True})
    assert "your labels" in hand.page.evaluate(meaning, {"labelled": [0], "recalling": 1})


def test_a_wrong_pixel_size_is_told_once(hand):
    click(hand, "Measure…")
    hand.page.get_by_label("Pixel size").fill("wide")
    click(hand, "Measure all")
    expect(hand.page.locator(".measuring .failed")).to_contain_text("no positive length")
    expect(hand.page.locator(".message").first).to_have_text("", timeout=1000)


def test_progress_and_cancel_are_in_sight_on_a_laptop(hand):
    click(hand, "Train full model")
    for control in (hand.page.locator("progress"), hand.page.get_by_role("button", name="Cancel")):
        expect(control).to_be_in_viewport(ratio=1)
    expect(hand.page.locator(".results")).to_be_in_viewport(ratio=1)
    assert hand.page.evaluate(PLACES) == hand.untaught
    hand.keys("Control+s")
    expect(hand.page.locator(".message").first).to_contain_text("A job is running")
    click(hand, "Cancel")
    expect(hand.page.locator(".job")).to_contain_text("Cancelled")
    assert hand.page.locator(".message").first.inner_text() == ""
