"""What answers to a session's questions add to strokes on three of a folder's 20 images.

The answers are simulated from the masks, with slips: each is read up to a pixel off, and 3% are
random. A void pixel is answered with "cannot tell".
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from sklearn.ensemble import RandomForestClassifier

from benchmarks.scribbles import scribbled
from benchmarks.strokes.peers import filter_bank
from benchmarks.strokes.trials import Pair, mean_iou, middle, splits
from jcseg_jax import Session, fit
from jcseg_jax.features.encoder import Encoder
from jcseg_jax.runtime.threads import cores
from jcseg_jax.store.checksums import digest

CURVE, ALONE, BATCH = (0, 40, 100, 200, 300), (100, 300), 20
_IMAGES, _PAINTED, _NEW, _RANDOM, _SMALLEST_SHARE = 20, 3, 8, 0.03, 0.003
# The forest is scored at every fourth row and column, and its answers weigh this much in all.
_STEP, _FOREST_ANSWERS, _FOREST_ROWS, _FOREST_CANDIDATES = 4, 0.7, 3000, 30_000
Arrays = list[np.ndarray]


class Folder(NamedTuple):
    classes: int
    pairs: list[Pair]
    new: list[Pair]

    @property
    def names(self) -> list[str]:
        return list(map(str, range(self.classes)))

    def strokes(self, seed: int) -> dict[int, np.ndarray]:
        random = np.random.default_rng(seed)
        painted = random.choice(len(self.pairs), _PAINTED, replace=False).tolist()
        return {at: scribbled(self.pairs[at][1], int(random.integers(1 << 30))) for at in painted}

    def answer(self, image: int, pixel: Any, random: np.random.Generator) -> int | None:
        mask = self.pairs[image][1]
        read = np.clip(pixel + random.integers(-1, 2, 2), 0, np.array(mask.shape) - 1)
        label = random.integers(self.classes) if random.random() < _RANDOM else mask[*read]
        return None if label < 0 else int(label)

    def figures(self, pairs: list[Pair], found: Arrays, step: int = 1) -> dict[str, float]:
        masks = [mask[::step, ::step] for _, mask in pairs]
        truth, counted = (
            sum(
                np.bincount(of[mask >= 0], minlength=self.classes)
                for of, mask in zip(maps, masks, strict=True)
            )
            for maps in (masks, found)
        )
        large = truth > _SMALLEST_SHARE * np.sum(truth)
        error = 100 * float(np.mean(abs(counted[large] / truth[large] - 1)))
        return {"mean_iou": mean_iou(masks, found, self.classes), "area_error": error}


@lru_cache(1)
def folder_of(data: Path, name: str, tuning: bool = False) -> Folder:
    """Settings are chosen on the `tuning` folders, which have the other training images."""
    classes, train, test = splits(data, name)
    pool = train[tuning::2] if len(train) >= 2 * _IMAGES else train
    chosen = np.random.default_rng(10 * tuning).permutation(len(pool))[:_IMAGES]
    spread = [] if tuning else np.linspace(0, len(test) - 1, _NEW).round().astype(int)
    return Folder(classes, [middle(pool[i]()) for i in chosen], [middle(test[i]()) for i in spread])


@contextmanager
def encoding_once() -> Iterator[None]:
    """A folder's trials share its feature maps, which spares most of their time."""
    encode, kept = Encoder.encode, {}

    def recall(encoder: Encoder, canvases: Arrays) -> Any:
        if (key := digest(*canvases)) not in kept:
            kept[key] = encode(encoder, canvases)
        return kept[key]

    with mock.patch.object(Encoder, "encode", recall):
        yield


def asked(folder: Folder, seed: int, counts: tuple[int, ...], paints: bool) -> dict[str, Any]:
    """The figures after each of those numbers of answers."""
    session = Session([image for image, _ in folder.pairs], folder.names, seed=seed)
    random, row = np.random.default_rng([seed, 1]), {}
    for index, strokes in folder.strokes(seed).items() if paints else ():
        session.set_strokes(index, strokes)
    for count in counts:
        while len(session.answers) < count:
            for image, *pixel in session.ask(BATCH):
                session.answer((image, *pixel), folder.answer(image, pixel, random))
        found = [session.labels(index) for index in range(len(session))]
        row[f"folder_{count}"] = folder.figures(folder.pairs, found)
        if folder.new and paints and count in (0, *ALONE):
            row[f"new_{count}"] = _predicted(folder, folder.new, session.model().predict)
    return row


def from_masks(folder: Folder, cache: Path) -> dict[str, Any]:
    images, masks = map(list, zip(*folder.pairs, strict=True))
    model = fit(images, masks, folder.names, pixels={"head": "linear"}, cache=cache)
    sides = {"folder": folder.pairs, "new": folder.new}
    return {side: _predicted(folder, pairs, model.predict) for side, pairs in sides.items()}


def forests(folder: Folder, seeds: int) -> list[dict[str, Any]]:
    """ilastik's method, with five rounds of the pixels whose two likeliest classes are closest."""
    strokes, thinned = [folder.strokes(seed) for seed in range(seeds)], []
    painted: list[list[tuple[np.ndarray, np.ndarray]]] = [[] for _ in strokes]
    for index, (image, _) in enumerate(folder.pairs + folder.new):
        bank = filter_bank(image)
        bank = np.tile(bank, 3) if (image == image[..., :1]).all() else bank
        thinned.append(bank[::_STEP, ::_STEP].copy())
        for drawn, parts in zip(strokes, painted, strict=True):
            if index in drawn:
                parts.append((bank[drawn[index] >= 0], drawn[index][drawn[index] >= 0]))
    return [_forest(folder, seed, thinned, parts) for seed, parts in enumerate(painted)]


def _forest(folder: Folder, seed: int, banks: Arrays, painted: list[Any]) -> dict[str, Any]:
    random, count = np.random.default_rng([seed, 1]), len(folder.pairs)
    features, labels = map(np.concatenate, zip(*painted, strict=True))
    kept = random.permutation(len(labels))[:_FOREST_ROWS]
    rows, truth, row = [*features[kept]], [*labels[kept]], {}
    images = random.integers(count, size=_FOREST_CANDIDATES)
    places = np.unique([(at, *random.integers(banks[at].shape[:2])) for at in images], axis=0)
    places = random.permutation(places)
    candidates = np.array([banks[image][y, x] for image, y, x in places])
    for answered in range(0, ALONE[0] + 1, BATCH):
        weights = np.ones(len(truth))
        weights[len(kept) :] = _FOREST_ANSWERS / (1 - _FOREST_ANSWERS) * len(kept) / ALONE[0]
        trees = RandomForestClassifier(100, n_jobs=cores(), random_state=0).fit(
            rows, truth, weights
        )
        if answered in (0, ALONE[0]):
            found = [trees.predict(b.reshape(-1, b.shape[2])).reshape(b.shape[:2]) for b in banks]
            row[f"folder_{answered}"] = folder.figures(folder.pairs, found[:count], _STEP)
            row[f"new_{answered}"] = folder.figures(folder.new, found[count:], _STEP)
        ranked = np.sort(trees.predict_proba(candidates), axis=1)
        chosen = np.argsort(ranked[:, -1] - ranked[:, -2], kind="stable")[:BATCH]
        for place, look in zip(places[chosen], candidates[chosen], strict=True):
            if (label := folder.answer(place[0], _STEP * place[1:], random)) is not None:
                rows.append(look)
                truth.append(label)
        places, candidates = np.delete(places, chosen, 0), np.delete(candidates, chosen, 0)
    return row


def _predicted(folder: Folder, pairs: list[Pair], predict: Callable[..., Any]) -> dict[str, float]:
    return folder.figures(pairs, [predict(image) for image, _ in pairs])
