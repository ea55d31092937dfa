"""Starts `jcseg paint`, and works its page in the system's Chromium."""

import re
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from playwright.sync_api import Browser, Page, sync_playwright

PATIENCE_MS = 120_000
PAINTABLE = '.stage[aria-disabled="false"]'
# The image's box on the screen: the pixels that the photo has drawn.
_BOX = """canvas => {
  const {width, height} = canvas;
  const {data} = canvas.getContext("2d").getImageData(0, 0, width, height);
  const alpha = (x, y) => data[4 * (y * width + x) + 3] > 127, box = canvas.getBoundingClientRect();
  const xs = [...Array(width).keys()].filter(x => alpha(x, height >> 1));
  const ys = [...Array(height).keys()].filter(y => alpha(width >> 1, y));
  const ratio = box.width / width;
  return [box.x + xs[0] * ratio, box.y + ys[0] * ratio, xs.length * ratio, ys.length * ratio];
}"""


@contextmanager
def chromium() -> Iterator[Browser]:
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        raise FileNotFoundError("Install Chromium, as with `apt-get install chromium`.")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)
        yield browser
        browser.close()


@contextmanager
def painter(*arguments: object, **options: Any) -> Iterator[tuple[subprocess.Popen[str], str]]:
    """The command's process, and the address that it printed."""
    command = [sys.executable, "-m", "jcseg_jax", "paint", "--no-browser", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options) as process:
        try:
            assert process.stdout
            address = re.search(r"http://\S+", process.stdout.readline())
            assert address, "jcseg paint printed no address"
            yield process, address[0]
        finally:
            process.kill()


class Hand:
    """Points are x and y, as shares of the image's width and height."""

    def __init__(self, page: Page) -> None:
        self.page = page
        page.set_default_timeout(PATIENCE_MS)

    def look(self) -> "Hand":
        """Finds the image, which must be wholly in sight."""
        self.page.wait_for_selector(PAINTABLE)
        self.frames()
        self.box = self.page.locator("canvas.photo").evaluate(_BOX)
        return self

    def at(self, point: Sequence[float]) -> tuple[float, float]:
        left, top, width, height = self.box
        return left + point[0] * width, top + point[1] * height

    def stroke(self, *points: Sequence[float], button: Any = "left") -> None:
        self.page.mouse.move(*self.at(points[0]))
        self.page.mouse.down(button=button)
        for point in points[1:]:
            self.page.mouse.move(*self.at(point), steps=2)
        self.page.mouse.up(button=button)

    def keys(self, *keys: str) -> None:
        for key in keys:
            self.page.keyboard.press(key)

    def frames(self) -> None:
        self.page.evaluate(
            "new Promise(f => requestAnimationFrame(() => requestAnimationFrame(f)))"
        )

    def settle(self) -> None:
        """Until all is saved and predicted."""
        self.frames()
        self.page.wait_for_selector('.stage[aria-busy="false"]')

    def question(self) -> tuple[int, ...] | None:
        """The image, row and column that are asked, once they are shown. None for the figures."""
        self.frames()
        self.page.wait_for_selector('.quiz:not([data-question=""]):visible, .figures.known:visible')
        quiz = self.page.locator(".quiz")
        place = quiz.get_attribute("data-question") if quiz.is_visible() else None
        return tuple(map(int, place.split()[:3])) if place else None
