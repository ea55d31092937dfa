"""What the tests of the page share. Points are shares of the image's width and height."""

from contextlib import closing, contextmanager

import numpy as np
from playwright.sync_api import expect

from benchmarks.browser import PATIENCE_MS, Hand
from tests.paint.client import DISC, GROUND, mask_of

expect.set_options(timeout=PATIENCE_MS)
ON_GROUND, ON_DISC = np.array(GROUND) / 128, np.array(DISC) / 128
COLOURS = {"blue": [0x6B, 0xB3, 0xEE], "green": [0x3C, 0xB4, 0x4B]}
COLOUR_AT = """(canvas, [x, y]) => {
  if (!canvas.checkVisibility()) return [0, 0, 0, 0];
  const box = canvas.getBoundingClientRect(), ratio = canvas.width / box.width;
  const context = canvas.getContext("2d");
  return [...context.getImageData((x - box.x) * ratio, (y - box.y) * ratio, 1, 1).data];
}"""
HOST = """async ([source, files]) => {
  const listeners = new Set(), blob = new Blob([source], {type: "text/javascript"});
  const send = async (message) => {
    await window.kernelIsFree;
    for (const [content, buffers] of await window.toKernel(message)) {
      const views = buffers.map(bytes => new DataView(Uint8Array.from(bytes).buffer));
      for (const listener of listeners) listener(content, views);
    }
  };
  const model = {get: () => files, send, on: (_, own) => listeners.add(own)};
  (await import(URL.createObjectURL(blob))).default.render({model, el: document.body});
}"""


@contextmanager
def in_notebook(context, widget):
    """A hand on the widget's page. It has the `requests` that the page has made."""
    hand, sent = Hand(context.new_page()), []
    widget.send = lambda content, buffers=(): sent.append([content, [*map(list, buffers)]])
    hand.requests = []

    def to_kernel(message):
        sent.clear()
        hand.requests.append(message)
        widget._handle_custom_msg(message, [])
        return list(sent)

    with closing(widget), closing(hand.page):
        hand.page.expose_function("toKernel", to_kernel)
        hand.page.evaluate(HOST, [widget._esm, widget._files])
        yield hand


def colour(hand, layer, point):
    hand.frames()
    return hand.page.locator(f"canvas.{layer}").evaluate(COLOUR_AT, list(hand.at(point)))


def tint(hand, layer, point):
    """Blue is the first class and green the second. None is clear."""
    *shown, alpha = colour(hand, layer, point)
    alike = (name for name, rgb in COLOURS.items() if np.allclose(shown, rgb, atol=8))
    return next(alike, "other") if alpha else None


def saved(hand, folder, name="0.png"):
    hand.frames()
    expect(hand.page.locator(".saved")).to_have_text("All saved")
    return mask_of(folder / "jcseg-paint", name)


def teach(hand):
    hand.keys("1")
    hand.stroke(*ON_GROUND)
    hand.keys("2")
    hand.stroke(*ON_DISC)
    # While the backbone loads, the page is not busy and has no prediction yet.
    expect(hand.page.get_by_role("button", name="Accept prediction")).to_be_enabled()
    hand.settle()
