"""How many copies of each kind are recognised, and how many distinct pictures are joined.

python -m benchmarks.races.copies FOLDER...      # each holds one data set's training pictures
"""

import argparse
import io
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from PIL import Image

from jcseg_jax.data.copies import matches
from jcseg_jax.data.fingerprints import Fingerprints, fingerprint_of

COPIED, LONGEST_SIDE = 24, 480
RANDOM = np.random.default_rng(1)
Picture = Image.Image


def compressed(picture: Picture) -> Picture:
    picture.save(file := io.BytesIO(), "jpeg", quality=75)
    return Image.open(file)


def cropped(picture: Picture, least: float, most: float) -> Picture:
    size = np.multiply(picture.size, RANDOM.uniform(least, most)).astype(int)
    corner = RANDOM.integers(picture.size - size + 1)
    return picture.crop((*corner, *(corner + size)))


def rotated(picture: Picture, least: float, most: float, expand: bool = False) -> Picture:
    angle = RANDOM.choice([-1, 1]) * RANDOM.uniform(least, most)
    return picture.rotate(angle, Image.Resampling.BILINEAR, expand)


def augmented(picture: Picture) -> Picture:
    """Zoomed, perhaps mirrored, rotated, sheared and brightened, as by an annotation tool."""
    picture = cropped(picture, 0.8, 1).resize(picture.size)
    if RANDOM.random() < 0.5:
        picture = picture.transpose(Image.Transpose.FLIP_LEFT_RIGHT)
    across, down = np.tan(np.radians(RANDOM.uniform(-10, 10, 2)))
    shear = 1, across, -across * picture.height / 2, down, 1, -down * picture.width / 2
    picture = rotated(picture, 0, 15).transform(picture.size, Image.Transform.AFFINE, shear)
    gain = RANDOM.uniform(0.8, 1.2)
    return compressed(picture.point(lambda value: gain * value))


KINDS: dict[str, Callable[[Picture], Picture]] = {
    "resized": lambda picture: compressed(picture.resize((300, 300))),
    "turned crop": lambda picture: cropped(picture, 0.3, 0.9).transpose(RANDOM.integers(7)),
    "compressed mirrored crop": lambda picture: compressed(cropped(picture, 0.6, 0.9).transpose(0)),
    "rotated to 15": lambda picture: compressed(rotated(picture, 3, 15)),
    "rotated further": lambda picture: compressed(rotated(picture, 15, 180)),
    "rotated in a frame": lambda picture: compressed(rotated(picture, 10, 45, expand=True)),
    "zoomed to 1.4": lambda picture: compressed(cropped(picture, 0.7, 0.95).resize(picture.size)),
    "zoomed to 2": lambda picture: compressed(cropped(picture, 0.5, 0.7).resize(picture.size)),
    "augmented": augmented,
}


def opened(path: Path) -> Picture:
    picture = Image.open(path).convert("RGB")
    picture.thumbnail((LONGEST_SIDE, LONGEST_SIDE))
    return picture


def fingerprints(pictures: Iterable[Picture]) -> np.ndarray:
    return Fingerprints.of(fingerprint_of(np.asarray(picture)) for picture in pictures).images


def found(copies: np.ndarray, originals: np.ndarray, sources: np.ndarray) -> int:
    """As a saved model finds them. Cutting a split searches both ways, and so finds more."""
    saved = Fingerprints.restored(Fingerprints.of(originals).arrays()).images
    return sum(match.other == sources.item(match.image) for match in matches(copies, saved))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+")
    for folder in parser.parse_args().folders:
        paths = sorted(folder.iterdir())
        originals = fingerprints(map(opened, paths))
        sources = RANDOM.choice(len(paths), min(COPIED, len(paths)), replace=False)
        pictures = [opened(paths[source]) for source in sources]
        copies = {kind: fingerprints(map(change, pictures)) for kind, change in KINDS.items()}
        recalled = {kind: found(images, originals, sources) for kind, images in copies.items()}
        again = fingerprints(map(augmented, pictures))
        recalled["both augmented"] = found(copies["augmented"], again, np.arange(len(again)))
        print(f"{folder}: of {len(sources)} copies, {recalled}")
        pairs = {frozenset(match[:2]) for match in matches(originals, originals)}
        for pair in sorted(sorted(pair) for pair in pairs if len(pair) == 2):
            print("  joined, so look at them:", *(paths[index].name for index in pair))


if __name__ == "__main__":
    main()
