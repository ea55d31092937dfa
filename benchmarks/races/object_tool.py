"""Times the Object tool in Chromium beside SAM alone, and watches the painter's memory.

python -m benchmarks.races.object_tool IMAGE OUTPUT.json
"""

import json
import shutil
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from benchmarks.browser import Hand, chromium, painter
from benchmarks.races.painter import memory
from jcseg_jax.backbones.sam.outliner import Outliner, Prompt
from jcseg_jax.runtime.allocator import reuse_large_buffers

MOVES, VIEWS, CLICKS_IN_A_VIEW = 60, 8, 5
# From the pointer's move to the end of the frame that draws the outline at its new place.
_STOPWATCH = """stage => {
  const cursor = stage.querySelector(".cursor");
  stage.addEventListener("pointermove", ({timeStamp}) => {
    window.outlined = new Promise(resolve => new MutationObserver((_, observer) => {
      if (cursor.ariaBusy === "true") return;
      observer.disconnect();
      setTimeout(() => resolve(performance.now() - timeStamp));
    }).observe(cursor, {attributeFilter: ["aria-busy"]}));
  });
}"""


def until_encoded(hand: Hand) -> None:
    hand.frames()
    hand.page.locator(".hint").filter(has_not_text="rough").wait_for()


def in_browser(folder: Path, points: np.ndarray) -> dict[str, Any]:
    seconds, saving, readings = [], [], []
    with chromium() as browser, painter(folder, "--port", 0) as (process, address):
        hand = Hand(browser.new_page(viewport={"width": 1440, "height": 800}))
        hand.page.goto(address)
        hand.look().keys("2", "r")
        until_encoded(hand)
        hand.page.locator(".activity:empty").wait_for(state="attached")
        hand.page.locator(".stage").evaluate(_STOPWATCH)
        for point in points:
            hand.page.mouse.move(*hand.at(point))
            seconds.append(hand.page.evaluate("window.outlined") / 1000)
        for clicks in np.split(points[: VIEWS * CLICKS_IN_A_VIEW], VIEWS):
            hand.keys("+" if len(readings) < 2 else "Shift+ArrowLeft")
            hand.page.wait_for_timeout(400)  # The encoder is then at work.
            hand.keys("b")
            began = time.perf_counter()
            hand.stroke(*clicks[:2])
            hand.page.get_by_text("All saved").wait_for()
            saving.append(time.perf_counter() - began)
            hand.keys("r")
            until_encoded(hand)
            for point in clicks:
                hand.stroke(point)
            hand.settle()
            readings.append(memory(hand, process.pid))
    median, slowest = np.quantile(seconds, [0.5, 0.95])
    figures = {"outline": median, "outline_95": slowest, "stroke_while_encoding": np.median(saving)}
    return figures | {"memory": readings}


def alone(image: Path, points: np.ndarray) -> float:
    outliner, seconds = Outliner.load(), []
    view = outliner.encode(np.array(Image.open(image).convert("RGB")))
    for point in points:
        began = time.perf_counter()
        outliner.outline(view, Prompt([point[::-1] * view.shape]))
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds))


def main() -> None:
    image, output = map(Path, sys.argv[1:])
    reuse_large_buffers()
    points = np.random.default_rng(0).uniform(0.25, 0.75, (MOVES, 2))
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(image, folder)
        result = in_browser(Path(folder), points) | {"sam": alone(image, points)}
    output.write_text(json.dumps(result))
    print(json.dumps(result, indent=1))


if __name__ == "__main__":
    main()
