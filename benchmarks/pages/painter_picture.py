"""Paints a few of the nuclei in Chromium, and redraws docs/painter.png.

python -m benchmarks.pages.painter_picture DATA      # DATA holds nuclei/
"""

import io
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

from benchmarks.browser import Hand, chromium, painter
from benchmarks.runs import ROOT

IMAGES, PAINTED, STROKES, HALF_LENGTH = 24, (1, 2, 0), 4, 0.012


def strokes_in(inside: np.ndarray, reach: float) -> list[np.ndarray]:
    """Short ones at the deepest places, each away from those before."""
    depth, found = ndimage.distance_transform_edt(np.pad(inside, 1))[1:-1, 1:-1], []
    places = np.dstack(np.indices(inside.shape)[::-1]) / inside.shape[::-1]
    for turn in range(STROKES):
        place = places[np.unravel_index(depth.argmax(), depth.shape)]
        way = reach * np.array([np.cos(turn), np.sin(turn)])
        found.append(np.array([place - way, place + 0.3 * way[::-1], place + way]))
        depth[np.linalg.norm(places - place, axis=2) < 0.3] = 0
    return found


def crowded(source: Path) -> list[Path]:
    """The masks of the bright, colourful images first."""

    def colourfulness(mask: Path) -> float:
        pixels = np.array(Image.open(next(source.glob(f"images/{mask.stem}.*"))).convert("RGB"))
        return float(pixels.std(axis=2).mean())

    return sorted((source / "masks").iterdir(), key=colourfulness, reverse=True)[:IMAGES]


def main() -> None:
    source = Path(sys.argv[1], "nuclei", "train")
    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        masks = crowded(source)
        for number, mask in enumerate(masks, 1):
            image = next(source.glob(f"images/{mask.stem}.*"))
            shutil.copyfile(image, Path(folder, f"nuclei-{number:02}{image.suffix}"))
        with painter(folder) as (_, address):
            hand = Hand(browser.new_page(viewport={"width": 1280, "height": 760}))
            hand.page.goto(address)
            hand.look().keys("2", "F2", *"nucleus", "Enter")
            for index in PAINTED:
                hand.page.locator(".tile").nth(index).click()
                hand.frames()
                nuclei = np.array(Image.open(masks[index])) > 0
                for key, inside, reach in (("1", ~nuclei, 3), ("2", nuclei, 1)):
                    hand.look().keys(key)
                    for stroke in strokes_in(inside, reach * HALF_LENGTH):
                        hand.stroke(*stroke)
            hand.keys("o")
            hand.page.mouse.move(0, 0)
            hand.settle()
            hand.page.wait_for_selector(".suggest:enabled")
            picture = Image.open(io.BytesIO(hand.page.screenshot()))
    picture.convert("RGB").save(ROOT / "docs" / "painter.png", optimize=True)


if __name__ == "__main__":
    main()
