"""Whether a palette file's indices or its colours are the labels."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from jcseg_jax.config.data import Code
from jcseg_jax.data.masks.channels import View
from jcseg_jax.data.masks.legend import Legend
from jcseg_jax.data.masks.stored import as_codes
from jcseg_jax.data.rasters.raster import grey_ramp

GREYS = "their palette's greys, which differ from its indices"
UNLISTED = "their indices where the palette's colours belong to no class"


def palette_view(indices: np.ndarray, palette: np.ndarray, legend: Legend) -> View:
    numbers, colours = as_codes(indices), as_codes(palette[indices])
    by_index, by_shade = legend.lookup(numbers), legend.lookup(colours)
    if legend.by_colour:
        # An index stands in for an unknown colour only if it has a meaning.
        stand_in = [
            colour not in legend.meanings and number in legend.meanings
            for colour, number in zip(colours, numbers, strict=True)
        ]
        codes = [n if s else c for n, c, s in zip(numbers, colours, stand_in, strict=True)]
        return View(codes, UNLISTED if any(stand_in) else None)
    if by_index == by_shade or None in by_shade or not is_grey(palette[indices]):
        return View(numbers)
    greys = palette[indices, 0].astype(int)
    if None in by_index:
        return View(as_codes(greys))
    # Both readings fit. A palette that is only for show has other colours, or gets brighter.
    all_listed = is_grey(palette) and None not in legend.lookup(as_codes(palette))
    is_ramp = np.array_equal(palette, grey_ramp(len(palette) - 1))
    for_show = is_ramp or not (all_listed or (np.diff(greys) < 0).any())
    return View(numbers) if for_show or not is_grey(palette) else View(as_codes(greys), GREYS)


def is_grey(colours: np.ndarray) -> bool:
    return bool((colours == colours[:, :1]).all())


def conflicts(pairs: Iterable[tuple[int, Code]]) -> tuple[dict[int, list[Code]], bool]:
    """The indices that are shown in several colours, and whether such a colour has two indices."""
    colours, indices = defaultdict(list), defaultdict(list)
    for index, colour in sorted(set(pairs)):
        colours[index].append(colour)
        indices[colour].append(index)
    varying = {index: own for index, own in colours.items() if len(own) > 1}
    return varying, any(len(indices[colour]) > 1 for own in varying.values() for colour in own)
