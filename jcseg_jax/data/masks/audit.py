"""Faults that show only when all of a data set's masks are compared."""

from collections.abc import Callable
from pathlib import Path

from jcseg_jax.config.data import Code
from jcseg_jax.data.dataset import VOID, Dataset
from jcseg_jax.data.masks.channels import CHANNELS, View
from jcseg_jax.data.masks.palettes import conflicts
from jcseg_jax.data.masks.predictions import PREDICTED
from jcseg_jax.data.masks.stored import StoredMask, as_codes
from jcseg_jax.errors import abridged

_WHITE = (255, (255, 255, 255))


class MaskAudit:
    """Each entry is one mask's own, so threads need no lock."""

    def __init__(self) -> None:
        self._palettes: dict[Path, list[tuple[int, Code]]] = {}
        self._channels: dict[Path, str] = {}
        self._classes: dict[Path, set[int]] = {}
        self._void_white: set[Path] = set()

    def record(self, path: Path, mask: StoredMask, view: View, meanings: list[int]) -> None:
        indices = mask.pixels[:, 0].tolist()
        if mask.palette is not None and view.codes == indices and view.source != PREDICTED:
            self._palettes[path] = list(zip(indices, as_codes(mask.palette[indices]), strict=True))
        if view.source in CHANNELS:
            self._channels[path] = view.source
        self._classes[path] = set(meanings) - {VOID}
        if any(c in _WHITE and of == VOID for c, of in zip(view.codes, meanings, strict=True)):
            self._void_white.add(path)

    def review(self, dataset: Dataset, read_the_rest: Callable[[], None]) -> None:
        # A host has seen only its share, in which a rare class may be missing.
        if self._void_white and len(self._seen_classes()) < 2:
            read_the_rest()
        self._review_white(dataset)
        self._review_palettes(dataset)
        if len(firsts := {name: path for path, name in sorted(self._channels.items())}) > 1:
            places = abridged(f"{name} in {path}" for name, path in firsts.items())
            dataset.problems.append(
                f"The masks use different channels ({places}). Give each class's colour in "
                "data.classes."
            )

    def _seen_classes(self) -> set[int]:
        return set().union(*self._classes.values())

    def _review_white(self, dataset: Dataset) -> None:
        if not self._void_white or any(self._classes[path] - {0} for path in self._void_white):
            return
        first, second = dataset.classes[:2]
        fix = f"write data.classes as {{{first}: 0, {second}: [1, 255]}}, without 255 in data.void"
        example = min(self._void_white)
        if self._seen_classes() <= {0} and "train" in dataset.splits:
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
        varying, moved = conflicts(pair for own in self._palettes.values() for pair in own)
        if not varying:
            return
        index, colours = min(varying.items())
        places = " but ".join(
            f"{colour} in {min(p for p, own in self._palettes.items() if (index, colour) in own)}"
            for colour in colours[:2]
        )
        (dataset.problems if moved else dataset.notes).append(
            f"The masks' palettes differ, so their indices may not mean the same: {index} is "
            f"{places}. If the colours are the labels, give each class's colour in data.classes."
        )
