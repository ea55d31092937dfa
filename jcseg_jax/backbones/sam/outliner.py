"""Outlines in the pixels of a picture of any size."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from PIL import Image

from jcseg_jax.backbones.sam import decoder
from jcseg_jax.backbones.sam.alternatives import Outlines, Prompt, offered, smoothed
from jcseg_jax.backbones.sam.encoder import Embedding, ImageEncoder
from jcseg_jax.backbones.sources import OnHub, UnavailableError, address_of
from jcseg_jax.backbones.weight_files import read_state_dict
from jcseg_jax.errors import InputError
from jcseg_jax.runtime.compiler import FOR_TRANSFORMERS, supported
from jcseg_jax.runtime.devices import pad
from jcseg_jax.runtime.forks import refuse_forked

SIDE = 1024
SOURCE = OnHub(
    "facebook/sam2.1-hiera-tiny",
    "de431c4043854a71d8101e17995dfe596bf101a5",
    "48c14467e5cf9e51870511feb72c89688e82dd74523142c0538b663e193ac2a7",
)
_LOADING = threading.Lock()
_QUESTIONS, _TOKEN_STEP = 2 + decoder.ALTERNATIVES, 16
# Where SAM is in doubt, a tighter or a looser outline than its own is often the right one.
_SHIFT, _SHIFTED_QUALITY = 2, 0.5
# Several guesses give enough outlines, so shifted ones only fill the places that are left.
_GUESSES, _SPARE_QUALITY = 3, 0.1


class View(NamedTuple):
    """An encoded picture, of about 10 MB."""

    shape: tuple[int, int]
    embedding: Embedding


class Outliner:
    """Encodes a picture once, in seconds, and then answers each prompt in milliseconds.

    Example:
        outliner = Outliner.load()
        view = outliner.encode(picture)
        mask = outliner.outline(view, Prompt(inside=[(120, 45)])).masks()[0]
    """

    def __init__(self, path: Path) -> None:
        state = read_state_dict(path)
        self._encode = _compiled(ImageEncoder(), state)
        self._decode = _compiled(decoder.MaskDecoder(), state)

    @staticmethod
    def load(weights: str | os.PathLike[str] | None = None) -> "Outliner":
        """The process's one outliner, with the published weights.

        Args:
            weights: `features.weights`. A folder with SAM's file spares the download.
        """
        refuse_forked()
        with _LOADING:
            return _loaded(Path(weights) if weights and os.path.isdir(weights) else None)

    def encode(self, picture: np.ndarray) -> View:
        """Stretches a uint8 (H, W, 3) picture to a square, as in SAM's training, and encodes it."""
        square = Image.fromarray(picture).resize((SIDE, SIDE), Image.Resampling.BILINEAR)
        return View(picture.shape[:2], jax.block_until_ready(self._encode(np.asarray(square))))

    def outline(self, view: View, prompt: Prompt) -> Outlines:
        """Up to eight alternatives, for a prompt in the view's pixels."""
        start = Prompt(prompt.inside[:1]) if prompt.box is None else Prompt(box=prompt.box)
        guesses, discount = [prompt.earlier], _SHIFTED_QUALITY
        if prompt.earlier is None and len(prompt.clicks) > len(start.clicks):
            # SAM has learned later clicks as corrections of an outline, and is poor without one.
            guesses, discount = [*self.outline(view, start).coarse[:_GUESSES]], _SPARE_QUALITY
        answers = [self.decode(view, prompt._replace(earlier=guess)) for guess in guesses]
        logits, quality = map(np.concatenate, zip(*answers, strict=True))
        logits = smoothed(logits)
        logits = np.concatenate([logits, logits - _SHIFT, logits + _SHIFT])
        return offered(view.shape, prompt, logits, np.kron([1, discount, discount], quality))

    def outline_boxes(self, view: View, boxes: np.ndarray) -> Iterator[Outlines]:
        """SAM's four alternatives as they are, for each of (N, 4) boxes. This is quicker."""
        for box in boxes:
            logits, quality = self.decode(view, Prompt(box=tuple(box)), token_step=1)
            yield Outlines(view.shape, logits[order := np.argsort(-quality)], quality[order])

    def decode(
        self, view: View, prompt: Prompt, token_step: int = _TOKEN_STEP
    ) -> tuple[np.ndarray, np.ndarray]:
        """The network's four alternatives: their logits, and the IoU that it expects of them.

        The tokens are filled up to a multiple of `token_step`, so that few shapes are compiled.
        """
        kinds = [decoder.INSIDE] * len(prompt.inside) + [decoder.OUTSIDE] * len(prompt.outside)
        kinds += [decoder.TOP_LEFT, decoder.BOTTOM_RIGHT, decoder.END][-len(prompt.corners) - 1 :]
        kinds += [decoder.UNUSED] * (-(_QUESTIONS + len(kinds)) % token_step)
        places = pad(np.vstack([prompt.clicks, prompt.corners]) / view.shape, len(kinds))
        earlier = np.zeros((SIDE // 4,) * 2) if prompt.earlier is None else prompt.earlier
        inputs = places.astype(np.float32), np.array(kinds, np.int32), earlier.astype(np.float32)
        logits, quality = self._decode(view.embedding, *inputs)
        return np.asarray(logits), np.asarray(quality)


@cache
def _loaded(folder: Path | None) -> Outliner:
    if folder:
        with suppress(InputError):  # It may be there for the backbone alone.
            return Outliner(SOURCE.find_in(folder))
    try:
        return Outliner(SOURCE.fetch())
    except UnavailableError as error:
        raise UnavailableError(
            f"{error} Try again later. To work offline, set features.weights to a folder that "
            "holds the backbone's files and what another machine has downloaded from:\n  "
            + address_of(SOURCE.repository, SOURCE.revision)
        ) from None


def _compiled(network: ImageEncoder | decoder.MaskDecoder, state: Any) -> Callable[..., Any]:
    network.restore(network.from_torch(state))
    structure, weights = network.on_devices()

    def sam(weights: list[jax.Array], *inputs: Any) -> Any:
        return jax.tree.unflatten(structure, weights)(*inputs)

    return partial(jax.jit(sam, compiler_options=supported(FOR_TRANSFORMERS)), weights)
