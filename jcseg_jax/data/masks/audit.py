"""Faults that show only when all of a data set's masks are compared."""

from collections import Counter
from collections.abc import Iterable
from itertools import repeat
from pathlib import Path

from jcseg_jax.config.data import Code
from jcseg_jax.data.dataset import VOID, Dataset
from jcseg_jax.data.masks.stored import StoredMask, as_codes
from jcseg_jax.data.masks.views import CHANNELS, PREDICTED, View
from jcseg_jax.errors import abridged


class MaskAudit:
    """Threads only add to it, and so need no lock."""

    def __init__(self) -> None:
        self._entries: set[tuple[int, Code, Path]] = set()  # each palette index with its colour
        self._channels: dict[Path, str] = {}
        self._classes: set[int | None] = set()
        self._beside_white: dict[Path, set[int | None]] = {}  # the classes, where white is void

    def record(self, path: Path, mask: StoredMask, view: View) -> None:
        indices, classes = mask.pixels[:, 0].tolist(), set(view.meanings) - {VOID}
        if mask.palette is not None and view.codes == indices and view.place != PREDICTED:
            self._entries.update(zip(indices, as_codes(mask.shown), repeat(path)))
        if view.place in CHANNELS:
            self._channels[path] = view.place
        self._classes.update(classes)
        meanings = dict(zip(view.codes, view.meanings, strict=True))
        if VOID in (meanings.get(255), meanings.get((255, 255, 255))):
            self._beside_white[path] = classes

    def suspects_white(self) -> bool:
        """Whether white is void, and may be the foreground."""
        return bool(self._beside_white) and len(self._classes) < 2

    def review(self, dataset: Dataset) -> None:
        if self._beside_white and set().union(*self._beside_white.values()) <= {0}:
            self._review_white(dataset, min(self._beside_white))
        self._review_palettes(dataset)
        if len(examples := {name: path for path, name in sorted(self._channels.items())}) > 1:
            places = abridged(f"{name} in {path}" for name, path in examples.items())
            dataset.problems.append(
                f"The masks use different channels ({places}). Give each class's colour in "
                "data.classes."
            )

    def _review_white(self, dataset: Dataset, example: Path) -> None:
        first, second = dataset.classes[:2]
        fix = f"write data.classes as {{{first}: 0, {second}: [1, 255]}}, without 255 in data.void"
        if self._classes <= {0} and "train" in dataset.splits:
            dataset.problems.append(
                f"{example}: 255 is void, and no mask has any class but '{first}'. If 255 is the "
                f"foreground, {fix}."
            )
        elif len(dataset.classes) == 2:
            dataset.notes.append(
                f"255 is void, and only lies beside '{first}', as in {example}. If it is the "
                f"foreground there, {fix}."
            )

    def _review_palettes(self, dataset: Dataset) -> None:
        examples = {entry[:2]: entry[2] for entry in sorted(self._entries, reverse=True)}
        if not (varying := varying_entries(examples)):
            return
        indices_of = Counter(colour for _, colour in examples)
        has_moved = any(indices_of[colour] > 1 for _, colour in varying)
        places = " but ".join(f"{entry[1]} in {examples[entry]}" for entry in varying[:2])
        (dataset.problems if has_moved else dataset.notes).append(
            f"The masks' palettes differ, so their indices may not mean the same: {varying[0][0]} "
            f"is {places}. If the colours are the labels, give each class's colour in data.classes."
        )


def varying_entries(entries: Iterable[tuple[int, Code]]) -> list[tuple[int, Code]]:
    """Of palettes' indices with their colours, those whose index has several colours."""
    entries = sorted(set(entries))
    colours_of = Counter(index for index, _ in entries)
    return [(index, colour) for index, colour in entries if colours_of[index] > 1]
