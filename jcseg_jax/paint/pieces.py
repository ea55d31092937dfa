"""What is left of objects that an edit has cut into."""

from collections.abc import Sequence

import numpy as np
import scipy

from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.masks.runs import Runs
from jcseg_jax.data.shapes.spans import Spans, of_cells

Pixel = tuple[int, int]  # a row and a column
CRUMB = 0
_THIN, _MOST_CELLS = 0.3, 1_000_000  # a share of an object's depth


def severed(before: Runs, after: Runs, least: float = 0, held: Sequence[Pixel] = ()) -> Runs:
    """The pieces that have come off the objects, from 1.

    Each connected part stays where it is `held`, or else in its largest piece. A piece that has
    under the `least` share of that one's area is a `CRUMB`.
    """
    height, width = shape = before.shape
    starts = np.unique(np.concatenate([before.starts, after.starts, width * np.arange(height)]))
    old, new = before.at_places(starts), after.at_places(starts)
    parts, pieces = _connected(starts, old, width), _connected(starts, new, width)
    areas = np.bincount(pieces, np.diff(starts, append=height * width) * (new != VOID))
    part_of, is_held = np.zeros(len(areas), int), np.zeros(len(areas), bool)
    part_of[pieces] = parts
    places = [row * width + column for row, column in held if after.at(row, column) != VOID]
    is_held[pieces[np.searchsorted(starts, places, "right") - 1]] = True
    ranked = np.lexsort((areas, is_held))[::-1]
    main = ranked[np.unique(part_of[ranked], return_index=True)[1]][part_of]
    is_off = (areas > 0) & ~is_held & (main != np.arange(len(areas)))
    is_large = is_off & (areas >= least * areas[main])
    numbers = np.where(is_off, np.where(is_large, is_large.cumsum(), CRUMB), VOID)
    return Runs.merged(starts, numbers[pieces], shape)


def rims(rest: Runs, taken: Runs) -> Spans:
    """The thin parts of `rest` along `taken`, which two outlines of one edge leave between them."""
    if not (rest.classes and taken.classes):
        return Spans(*np.zeros((2, 0), int))
    box = rest.over(taken).extent()
    window = box.widened(0, 0, rest.shape, _MOST_CELLS)
    is_rest, is_taken = (np.pad(runs.within(window, False) != VOID, 1) for runs in (rest, taken))
    distances = scipy.ndimage.distance_transform_edt
    depths, deepest = distances(is_rest), distances(is_taken).max()
    # The rest may be all rim, so its own depth alone cannot tell.
    reach = _THIN * np.clip(depths.max(), deepest / 2, deepest)
    is_rim = is_rest & (distances(~is_taken) <= 2 * reach)
    if depths.max() > reach:  # Its corners lie further from its core than its sides do.
        is_rim &= distances(depths <= reach) > 2 * reach
    return of_cells(is_rim[1:-1, 1:-1], window, rest.shape)


def _connected(starts: np.ndarray, labels: np.ndarray, width: int) -> np.ndarray:
    """The part of each run, none of which leaves its row. Even the thinnest cut parts them."""
    beside = np.concatenate([starts - (starts % width > 0), starts - width, starts + width])
    runs = np.tile(np.arange(len(starts)), 3)
    others = np.searchsorted(starts, beside, "right") - 1
    is_linked = (beside >= 0) & (beside // width <= starts[-1] // width)
    is_linked &= (labels[runs] == labels[others]) & (labels[runs] != VOID)
    links = np.ones(is_linked.sum(), bool), (runs[is_linked], others[is_linked])
    graph = scipy.sparse.coo_matrix(links, (len(starts),) * 2)
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
