"""Asks and verifies on the nuclei in Chromium, and redraws docs/ask.png and docs/verify.png.

python -m benchmarks.pages.questions_pictures DATA      # DATA holds nuclei/

The answers are simulated from the masks.
"""

import io
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.browser import Hand, chromium, painter
from benchmarks.pages.painter_picture import crowded
from benchmarks.runs import ROOT

IMAGES, QUESTIONS, POINTS = 8, 60, 300


def answer(hand: Hand, masks: list[np.ndarray], most: int) -> None:
    for _ in range(most):
        if not (place := hand.question()):
            return
        hand.keys("2" if masks[place[0]][place[1:]] else "1")


def keep(hand: Hand, name: str) -> None:
    hand.question()
    hand.page.mouse.move(0, 0)
    hand.page.wait_for_timeout(1000)
    picture = Image.open(io.BytesIO(hand.page.screenshot())).convert("RGB")
    picture.save(ROOT / "docs" / name, optimize=True)


def main() -> None:
    source, masks = Path(sys.argv[1], "nuclei", "train"), []
    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        for number, mask in enumerate(crowded(source)[:IMAGES], 1):
            image = next(source.glob(f"images/{mask.stem}.*"))
            group = Path(folder, "slide A" if number <= IMAGES // 2 else "slide B")
            group.mkdir(exist_ok=True)
            shutil.copyfile(image, group / f"nuclei-{number}{image.suffix}")
            masks.append(np.array(Image.open(mask)))
        with painter(folder, "--port", 0) as (_, address):
            hand = Hand(browser.new_page(viewport={"width": 1280, "height": 720}))
            hand.page.goto(address)
            hand.look().keys("2", "F2", *"nucleus", "Enter", "q")
            answer(hand, masks, QUESTIONS)
            while (place := hand.question()) and not masks[place[0]][place[1:]]:
                hand.keys("1")
            keep(hand, "ask.png")
            hand.keys("y")
            hand.page.get_by_label("Groups to compare").select_option("folders")
            hand.page.get_by_role("button", name="Draw the points").click()
            answer(hand, masks, 3 * POINTS)
            keep(hand, "verify.png")


if __name__ == "__main__":
    main()
