"""Times Ask me and Verify in Chromium, from an answer's key until the next question is drawn.

python -m benchmarks.races.questions DATA OUTPUT.json      # DATA holds neurons/

The answers are simulated from the masks, and come faster than a person's.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.browser import Hand, chromium, painter
from benchmarks.strokes.trials import trial

FEW, MANY, ANSWERS, LOOKING_SECONDS = 8, 1000, 60, 0.3
# To the end of the frame that draws the next question.
_STOPWATCH = """quiz => {
  let began;
  window.waits = [];
  addEventListener("keydown", event => { began = event.timeStamp; }, {capture: true});
  new MutationObserver(() => {
    const since = quiz.dataset.question && began;
    if (since) setTimeout(() => waits.push(performance.now() - since));
    if (since) began = undefined;
  }).observe(quiz, {attributeFilter: ["data-question"]});
}"""


def lay_out(images: list[np.ndarray], folder: Path, count: int) -> None:
    """The images in turn. Their first pixels differ, so that no two are copies."""
    folder.mkdir()
    for index in range(count):
        image = images[index % len(images)].copy()
        image[0, 0], image[0, 1] = divmod(index, 256)
        Image.fromarray(image).save(folder / f"{index:04}.tif")


def waits(hand: Hand, masks: list[np.ndarray]) -> dict[str, float]:
    """In milliseconds."""
    hand.question()
    hand.page.evaluate("waits.length = 0")
    for _ in range(ANSWERS):
        image, row, column = hand.question() or ()
        time.sleep(LOOKING_SECONDS)
        label = masks[image % len(masks)][row, column]
        hand.keys(str(label + 1) if label >= 0 else "Space")
    hand.question()
    found = hand.page.evaluate("waits")
    assert len(found) >= ANSWERS - 1
    return {"median": np.median(found), "95%": np.quantile(found, 0.95), "longest": max(found)}


def main() -> None:
    data, output = map(Path, sys.argv[1:])
    slices, result = trial(data, "neurons", 0), {}
    images, masks = map(list, zip(*slices.labelled + slices.others, strict=True))
    with tempfile.TemporaryDirectory() as scratch, chromium() as browser:
        for count in (FEW, MANY):
            lay_out(images, folder := Path(scratch, str(count)), count)
            with painter(folder, "--port", 0) as (_, address):
                hand = Hand(browser.new_page(viewport={"width": 1440, "height": 800}))
                hand.page.goto(address)
                hand.look()
                for _ in range(slices.classes - 2):
                    hand.page.get_by_role("button", name="Add a class").click()
                    hand.keys("Enter")
                    hand.page.wait_for_timeout(600)  # or it would be a double click
                hand.page.get_by_role("button", name="Ask me").click()
                hand.page.locator(".quiz").evaluate(_STOPWATCH)
                result[f"Ask me, {count:,} images"] = waits(hand, masks)
                if count == FEW:
                    hand.page.get_by_role("button", name="Verify", exact=True).click()
                    hand.page.get_by_role("button", name="Draw the points").click()
                    result[f"Verify, {count:,} images"] = waits(hand, masks)
                hand.page.close()
    output.write_text(json.dumps(result))


if __name__ == "__main__":
    main()
