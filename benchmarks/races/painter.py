"""Times the painter in Chromium beside `Session` on the same strokes, and watches its memory.

python -m benchmarks.races.painter DATA OUTPUT.json
"""

import json
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from PIL import Image

from benchmarks.browser import PAINTABLE, Hand, chromium, painter
from benchmarks.strokes.trials import Trial, trial
from jcseg_jax import Session
from jcseg_jax.runtime.allocator import reuse_large_buffers

STARTS, TIMED_STROKES, MANY_STROKES, BETWEEN_READINGS = 3, 21, 1000, 100
_PAUSES_SECONDS = 0.3, 2.0  # Some are long enough for the painter's own chores to start.
# From lifting the pen to the end of the frame that draws the new prediction.
_STOPWATCH = """stage => {
  stage.addEventListener("pointerup", () => {
    const began = performance.now();
    window.answered = new Promise(resolve => new MutationObserver((_, observer) => {
      if (stage.ariaBusy === "true") return;
      observer.disconnect();
      setTimeout(() => resolve(performance.now() - began));
    }).observe(stage, {attributeFilter: ["aria-busy"]}));
  });
}"""


def lay_out(own: Trial, folder: Path) -> None:
    """Three painted images, and eight to suggest among."""
    for name in ("images", "strokes"):
        (folder / name).mkdir(parents=True)
    for index, (image, _) in enumerate(own.labelled + own.others):
        Image.fromarray(image).save(folder / "images" / f"{index:02}.png")
    for index, strokes in enumerate(own.strokes):
        Image.fromarray((strokes + 1).astype(np.uint8)).save(folder / "strokes" / f"{index:02}.png")
    classes = {f"class {name}": value for value, name in enumerate("abcdefgh"[: own.classes], 1)}
    data = {"classes": classes, "void": [0], "train": {"images": "images", "labels": "strokes"}}
    (folder / "jcseg.yaml").write_text(json.dumps({"output": "run", "data": data}))


def paint(hand: Hand, mask: np.ndarray, random: np.random.Generator) -> None:
    start = random.uniform(0.1, 0.9, 2)
    hand.keys(str(1 + mask[tuple((start[::-1] * mask.shape).astype(int))]))
    hand.stroke(start, start + random.uniform(-0.02, 0.02, 2))


def memory(hand: Hand, server: int) -> dict[str, float]:
    """In megabytes."""
    tools = hand.page.context.new_cdp_session(hand.page)
    tools.send("HeapProfiler.collectGarbage")
    heap = tools.send("Runtime.getHeapUsage")
    page = heap["usedSize"] + heap.get("backingStorageSize", 0)
    return {"server": psutil.Process(server).memory_info().rss / 1e6, "page": page / 1e6}


def in_browser(own: Trial, folder: Path) -> tuple[dict[str, Any], list[np.ndarray]]:
    """And the first image's strokes after each timed one."""
    random, mask, painted = np.random.default_rng(0), own.labelled[0][1], []
    starts, seconds, readings = [], [], []
    with chromium() as browser:
        hand = Hand(browser.new_page(viewport={"width": 1440, "height": 800}))
        for number in range(STARTS):
            began, out = time.perf_counter(), folder.with_name(f"start-{number}")
            with painter(folder / "images", "--out", out, "--port", 0) as (_, address):
                hand.page.goto(address)
                hand.page.wait_for_selector(PAINTABLE)
                starts.append(time.perf_counter() - began)
        with painter(folder, "--port", 0) as (process, address):
            hand.page.goto(address)
            hand.look().page.wait_for_selector(".suggest:enabled")
            hand.page.locator(".stage").evaluate(_STOPWATCH)
            for _ in range(TIMED_STROKES):
                time.sleep(random.uniform(*_PAUSES_SECONDS))
                paint(hand, mask, random)
                seconds.append(hand.page.evaluate("window.answered") / 1000)
                saved = Image.open(folder / "jcseg-paint" / "masks" / "images" / "00.png")
                painted.append(np.array(saved).astype(np.int16) - 1)
            for _ in range(MANY_STROKES // BETWEEN_READINGS):
                for _ in range(BETWEEN_READINGS):
                    paint(hand, mask, random)
                hand.settle()
                readings.append(memory(hand, process.pid))
    return {"start": np.median(starts), "page": np.median(seconds), "memory": readings}, painted


def in_session(own: Trial, painted: list[np.ndarray]) -> float:
    session = Session([image for image, _ in own.labelled], list(map(str, range(own.classes))))
    for index, strokes in enumerate(own.strokes):
        session.set_strokes(index, strokes)
    session.labels(0)
    seconds = []
    for strokes in painted:
        began = time.perf_counter()
        session.set_strokes(0, strokes)
        session.labels(0)
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds))


def main() -> None:
    data, output = map(Path, sys.argv[1:])
    reuse_large_buffers()
    own = trial(data, "neurons", 0)
    with tempfile.TemporaryDirectory() as scratch:
        lay_out(own, Path(scratch, "slices"))
        result, painted = in_browser(own, Path(scratch, "slices"))
    output.write_text(json.dumps(result | {"session": in_session(own, painted)}))


if __name__ == "__main__":
    main()
