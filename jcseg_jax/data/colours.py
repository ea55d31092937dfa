"""The colours in which we and PASCAL VOC show classes."""

import colorsys

import numpy as np

# Easy to tell apart. Further classes get hues spread by the golden ratio.
_FIRST_COLOURS = bytes.fromhex(
    "6bb3ee 3cb44b 9a6324 e6194b 2447c4 ffe119 f032e6 f58231 911eb4 42f4e0 bfef45 fabed4 "
    "2f8f86 dcbeff fffac8 800000 aaffc3 808000 ffd8b1 000075 a9a9a9"
)


def palette(classes: int) -> np.ndarray:
    """(classes, 3) uint8 colours. None is black, which stands for void."""
    first = np.frombuffer(_FIRST_COLOURS, np.uint8).reshape(-1, 3)
    more = [
        colorsys.hsv_to_rgb(
            index * 0.618034 % 1, 0.45 + 0.25 * (index % 3), 0.85 - 0.35 * (index % 2)
        )
        for index in range(len(first), classes)
    ]
    return np.concatenate([first, np.reshape(more, (-1, 3)) * 255]).astype(np.uint8)[:classes]


def voc_colour(index: int) -> tuple[int, int, int]:
    """An index's bits are dealt to red, green and blue in turn, from the highest bit down."""
    red, green, blue = (
        sum((index >> (3 * turn + channel) & 1) << (7 - turn) for turn in range(3))
        for channel in range(3)
    )
    return red, green, blue
