"""One race of `fit` or `Session` against the forest and the walker.

python -m benchmarks.strokes.races RACE NAME DATA CACHE [--tuning] OUTPUT.json
"""

import argparse
import json
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.scribbles import scribbled, stroke_through
from benchmarks.strokes.peers import Forest, filter_bank, walker
from benchmarks.strokes.trials import Trial, dice, drawings, mean_iou, trial, whole_trial
from benchmarks.strokes.user import painting
from jcseg_jax import Session, fit
from jcseg_jax.runtime.allocator import reuse_large_buffers
from jcseg_jax.runtime.threads import map_in_threads

SEEDS, USERS_SEEDS, USERS_STROKES, TIMED_STROKES = 3, 2, 30, 9
# Images, and strokes for each class in each of them. None is all images, or their full masks.
CURVE = ((1, 1), (1, 3), (3, 3), (10, 3), (None, 3), (10, None), (None, None))


@dataclass(frozen=True)
class Races:
    name: str
    data: Path
    cache: Path
    tuning: bool

    def new_images(self) -> dict[str, list[float]]:
        results: dict[str, list[float]] = {"strokes": [], "forest": [], "masks": []}
        trials = self._trials()
        banks = [filter_bank(image) for image, _ in trials[0].others]
        for own in trials:
            masks = [mask for _, mask in own.labelled]
            results["strokes"].append(self._ours(own, own.strokes))
            results["forest"].append(_forest(own, own.strokes, banks))
            results["masks"].append(self._ours(own, masks))
        return results

    def drawn(self) -> dict[str, list[float]]:
        """Each image alone, with one person's strokes."""
        every = list(drawings(self.data, self.name))
        session = self._session([one.image for one in every], 2)
        results: dict[str, list[float]] = {"ours": [], "forest": [], "walker": []}
        for index, (image, strokes, mask) in enumerate(every):
            session.set_strokes(index, strokes)
            found = {
                "ours": session.labels(index),
                "forest": Forest([bank := filter_bank(image)], [strokes]).predict(bank),
                "walker": walker(image, strokes),
            }
            session.set_strokes(index, None)
            for tool, labels in found.items():
                results[tool].append(dice(mask, np.where(strokes >= 0, strokes, labels)))
        return results

    def user(self) -> dict[str, list[list[float]]]:
        """The painted image's mean IoU after each stroke."""
        results: dict[str, list[list[float]]] = {"ours": [], "forest": []}
        for seed, own in enumerate(self._trials()[:USERS_SEEDS]):
            image, mask = own.labelled[0]
            tools = {"ours": _painter(self._session([image], own.classes)), "forest": _trees(image)}
            for tool, answer in tools.items():
                answers = islice(painting(mask, answer, seed), USERS_STROKES)
                results[tool].append([mean_iou([mask], [one], own.classes) for one in answers])
        return results

    def latency(self) -> dict[str, float]:
        """Median seconds from a stroke to new labels. Both tools have their features already."""
        own, random = self._trials()[0], np.random.default_rng(0)
        session = self._session([image for image, _ in own.labelled], own.classes)
        banks, mask = [filter_bank(image) for image, _ in own.labelled], own.labelled[0][1]
        for index, strokes in enumerate(own.strokes):
            session.set_strokes(index, strokes)
        session.labels(0)
        tools = {
            "ours": _painter(session),
            "forest": lambda _: Forest(banks, own.strokes).predict(banks[0]),
        }
        seconds: dict[str, list[float]] = {tool: [] for tool in tools}
        for place in random.choice(np.flatnonzero(mask >= 0), TIMED_STROKES):
            stroke = stroke_through(place, mask.shape, random) & (mask == mask.flat[place])
            own.strokes[0][stroke] = mask.flat[place]
            for tool, answer in tools.items():
                began = time.perf_counter()
                answer(own.strokes[0])
                seconds[tool].append(time.perf_counter() - began)
        return {tool: float(np.median(times)) for tool, times in seconds.items()}

    def curve(self) -> list[dict[str, Any]]:
        whole, points = whole_trial(self.data, self.name, self.tuning), []
        banks = [filter_bank(image) for image, _ in whole.others]
        for images, strokes in CURVE:
            own = whole._replace(labelled=whole.labelled[:images])
            masks = [mask for _, mask in own.labelled]
            labels = [scribbled(m, i, strokes) for i, m in enumerate(masks)] if strokes else masks
            point = {"images": len(masks), "strokes": strokes}
            point["pixels"] = int(sum(np.sum(one >= 0) for one in labels))
            points.append(point | {"ours": self._ours(own, labels)})
            points[-1]["forest"] = _forest(own, labels, banks)
        return points

    def _trials(self) -> list[Trial]:
        return [trial(self.data, self.name, seed, self.tuning) for seed in range(SEEDS)]

    def _session(self, images: list[np.ndarray], classes: int) -> Session:
        return Session(images, list(map(str, range(classes))), cache=self.cache)

    def _ours(self, own: Trial, labels: Sequence[np.ndarray]) -> float:
        images, names = [image for image, _ in own.labelled], list(map(str, range(own.classes)))
        model = fit(images, labels, names, cache=self.cache)
        return _judged(own, list(map_in_threads(model.predict, [image for image, _ in own.others])))


def _forest(own: Trial, labels: Sequence[np.ndarray], banks: Sequence[np.ndarray]) -> float:
    forest = Forest((filter_bank(image) for image, _ in own.labelled), labels)
    return _judged(own, [forest.predict(bank) for bank in banks])


def _judged(own: Trial, found: list[np.ndarray]) -> float:
    return mean_iou([mask for _, mask in own.others], found, own.classes)


def _painter(session: Session) -> Callable[[np.ndarray], np.ndarray]:
    def answer(strokes: np.ndarray) -> np.ndarray:
        session.set_strokes(0, strokes)
        return session.labels(0)

    return answer


def _trees(image: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    bank = filter_bank(image)
    return lambda strokes: Forest([bank], [strokes]).predict(bank)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("race", choices=("new_images", "drawn", "user", "latency", "curve"))
    parser.add_argument("name")
    for name in ("data", "cache", "output"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--tuning", action="store_true", help="the trials to choose settings on")
    options = parser.parse_args()
    reuse_large_buffers()
    races = Races(options.name, options.data, options.cache, options.tuning)
    options.output.write_text(json.dumps(getattr(races, options.race)()))


if __name__ == "__main__":
    main()
