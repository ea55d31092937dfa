"""Spreads a painted image's strokes by a random walk, as far as they ask for it.

Strokes around one object mean that object, and not all that look like it. Strokes here and there
mean a kind of thing. The first leave a walker little doubt, and lie on one or two connected parts.

Reference: Grady, "Random Walks for Image Segmentation", TPAMI 2006.
"""

import math

import numpy as np
from jaxtyping import Float, Integer
from PIL import Image
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu
from scipy.special import log_softmax, softmax

from jcseg_jax.calibration.upsampling import enlarge
from jcseg_jax.data.images import resize_labels
from jcseg_jax.supervision.known import around

_WALK_SIDE, _JUDGING_SIDE = 112, 48
_EDGES, _LEAK, _GRIP = 45.0, 1e-4, 100.0
# Added to the chances, so that neither has a veto. The head errs more surely than the walk does.
_HEADS_DOUBT, _WALKS_DOUBT = 0.1, 1e-3
# The weight grows with the odds that a walker meets the likeliest class first.
_LEAST_ODDS, _ODDS_FOR_ONE, _MOST_WEIGHT = 2.8, 4.0, 4.0
# It fades as a class's strokes come to lie on a third part.
_PARTS = (2.0, 2.4)
# In a correction: the image's weight beside the labels', a cell's pull to stop, and the logits won.
_LOOKS, _STOPPING, _OVERRULING = 0.1, 2e-5, 12.0
_BEYOND = 2.0  # the logit that a class loses just outside of its outlines


def spread(
    scores: Float[np.ndarray, "rows columns classes"],
    bands: Float[np.ndarray, "rows columns bands"],
    strokes: Integer[np.ndarray, "height width"],
) -> Float[np.ndarray, "rows columns classes"]:
    """A head's log-probabilities, moved among the classes that have a stroke in this image."""
    painted = np.unique(strokes[strokes >= 0])
    if len(painted) < 2 or (weight := weight_of(scores, strokes, painted)) < 0.02:
        return scores
    shape = _shape_for(scores.shape, _WALK_SIDE)
    walked = walk(_seeds(strokes, painted, shape), _shrunk(bands, shape))
    chances = np.exp(scores[..., painted])
    walked = enlarge(walked, scores.shape).clip(0) + _WALKS_DOUBT
    moved = (chances + _HEADS_DOUBT) * walked ** np.float32(weight)
    moved *= chances.sum(axis=2, keepdims=True) / moved.sum(axis=2, keepdims=True)
    result = scores.copy()
    result[..., painted] = np.log(moved)
    return result


def ended(
    scores: Float[np.ndarray, "rows columns classes"], outlined: Integer[np.ndarray, "height width"]
) -> Float[np.ndarray, "rows columns classes"]:
    """Log-probabilities in which a class must be sure to go on beyond an outlined object."""
    is_ended = around(resize_labels(outlined, scores.shape))[..., None] == range(scores.shape[2])
    return log_softmax(scores - np.float32(_BEYOND) * is_ended, axis=2)


def corrected(
    logits: Float[np.ndarray, "rows columns classes"],
    image: Integer[np.ndarray, "rows columns bands"],
    strokes: Integer[np.ndarray, "height width"],
) -> Float[np.ndarray, "rows columns classes"]:
    """For a model that does not refit: strokes overrule it nearby, where it says much the same.

    The walker may also stop anywhere and take the model's word (Grady, CVPR 2005).
    """
    shape, chances = _shape_for(logits.shape, _WALK_SIDE), softmax(logits, axis=2)
    painted, small = np.unique(strokes[strokes >= 0]), _shrunk(chances, shape)
    seeds = _seeds(strokes, painted, shape) if len(painted) else small[..., :0]
    if not (wrong := seeds * (small.argmax(axis=2)[..., None] != painted)).any():
        return logits
    said = ndimage.gaussian_filter(np.eye(small.shape[2])[small.argmax(axis=2)], 0.3, axes=(0, 1))
    guide = np.dstack([said, _LOOKS * _shrunk(image, shape) / (image.std() + 1)])
    stops = (seeds - wrong).sum(axis=2) + _STOPPING
    pull = enlarge(walk(np.dstack([wrong, stops]), guide)[..., :-1], logits.shape).clip(0, 1)
    result = logits.copy()
    floor = logits.max(axis=2, keepdims=True) - _OVERRULING / 2  # However sure the model was.
    result[..., painted] = np.maximum(logits[..., painted], floor) + _OVERRULING * pull
    return result


def weight_of(scores: np.ndarray, strokes: np.ndarray, painted: np.ndarray) -> float:
    """Of the walk's log-probabilities, beside the head's."""
    shape = _shape_for(scores.shape, _JUDGING_SIDE)
    chances = walk(_seeds(strokes, painted, shape), np.zeros((*shape, 1)))
    sure = float(chances.max(axis=2).mean())
    weight = np.clip((sure / max(1 - sure, 1e-6) - _LEAST_ODDS) / _ODDS_FOR_ONE, 0, _MOST_WEIGHT)
    if not weight:
        return 0.0
    nearest = resize_labels(painted[chances.argmax(axis=2)], scores.shape)
    agreed = np.where(scores.argmax(axis=2) == nearest, nearest, -1)
    drawn, rest = resize_labels(strokes, scores.shape), np.bincount(nearest.ravel()).argmax()
    parts = max(_parts(agreed == label, drawn == label) for label in painted[painted != rest])
    return float(weight * np.interp(parts, _PARTS, (1, 0)) ** 2)


def walk(
    seeds: Float[np.ndarray, "rows columns classes"], bands: Float[np.ndarray, "rows columns bands"]
) -> Float[np.ndarray, "rows columns classes"]:
    """The chance that a walker, who seldom crosses an edge, meets each class's seeds first."""
    cells = np.arange(seeds.shape[0] * seeds.shape[1]).reshape(seeds.shape[:2])
    first = np.concatenate([cells[:-1].ravel(), cells[:, :-1].ravel()])
    second = np.concatenate([cells[1:].ravel(), cells[:, 1:].ravel()])
    values = bands.reshape(cells.size, -1).astype(float)
    steps = np.mean((values[first] - values[second]) ** 2, axis=1) / (values.var(0).mean() + 1e-8)
    ease = np.exp(-_EDGES * np.sqrt(steps)) + _LEAK
    links = sparse.coo_array((ease, (first, second)), shape=(cells.size,) * 2)
    links, held = links + links.T, _GRIP * seeds.reshape(cells.size, -1)
    system = sparse.diags_array(links.sum(axis=1) + held.sum(axis=1)) - links
    # The system is symmetric and positive, so it needs no pivots.
    factors = splu(system.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    return factors.solve(held).reshape(seeds.shape).astype(np.float32)


def _parts(agreed: np.ndarray, drawn: np.ndarray) -> float:
    """On how many connected parts the strokes lie. A part with few of them counts for less."""
    sizes = np.bincount(ndimage.label(agreed | drawn, np.ones((3, 3)))[0][drawn]).astype(float)
    return float(sizes.sum() ** 2 / max(sizes @ sizes, 1))


def _shape_for(shape: tuple[int, ...], side: int) -> tuple[int, int]:
    factor = min(1, side / math.sqrt(shape[0] * shape[1]))
    return max(2, round(shape[0] * factor)), max(2, round(shape[1] * factor))


def _seeds(strokes: np.ndarray, painted: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Each class's share of the painted pixels in each cell."""
    rows, columns = np.nonzero(strokes >= 0)
    cells = rows * shape[0] // strokes.shape[0] * shape[1] + columns * shape[1] // strokes.shape[1]
    keys = cells * len(painted) + np.searchsorted(painted, strokes[rows, columns])
    counts = np.bincount(keys, minlength=math.prod(shape) * len(painted)).reshape(*shape, -1)
    return counts / counts.sum(axis=2, keepdims=True).clip(1)


def _shrunk(bands: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    planes = (Image.fromarray(plane.astype(np.float32)) for plane in np.moveaxis(bands, 2, 0))
    return np.dstack(
        [np.asarray(plane.resize(shape[::-1], Image.Resampling.BOX)) for plane in planes]
    )
