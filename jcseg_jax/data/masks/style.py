"""Finds the style of a data set's masks, so that predictions can be written to lie among them."""

import contextlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import count
from pathlib import Path, PurePosixPath

import numpy as np

from jcseg_jax.config.data import Code, DataSettings
from jcseg_jax.data.classes import ClassIndex
from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.masks.channels import CHANNELS, VOC_COLOURS, View, voc_colour
from jcseg_jax.data.masks.legend import Legend
from jcseg_jax.data.masks.palettes import UNLISTED
from jcseg_jax.data.masks.predictions import PREDICTED
from jcseg_jax.data.masks.reader import MaskReader
from jcseg_jax.data.masks.stored import StoredMask, as_codes, stored_of
from jcseg_jax.data.masks.writing import Colour, MaskStyle, fits_png, mask_picture
from jcseg_jax.data.pairing.affixes import Affixes, infer_affixes
from jcseg_jax.data.rasters.decoding import from_pillow
from jcseg_jax.errors import InputError

Sample = tuple[StoredMask, View]
# Kinds of mask, beside the places that a `View` names.
_VALUES, _COLOURS, _INDICES, _PALETTE_COLOURS = "values", "colours", "indices", "palette colours"
_ENOUGH_MASKS, _MOST_MASKS = 32, 1024


def style_of_files(reader: MaskReader, files: Sequence[Path], classes: list[str]) -> MaskStyle:
    """Reads its own sample, so that every host finds the same, with or without a survey."""
    quiet = reader.quiet()

    def samples() -> Iterator[Sample]:
        step = max(1, len(files) // _ENOUGH_MASKS)
        for path in [path for start in range(step) for path in files[start::step]][:_MOST_MASKS]:
            with contextlib.suppress(InputError):
                mask = quiet.load(path)
                yield mask, quiet.interpret(path, mask)[0]

    return style_of(reader.legend, samples(), classes)


def style_of(legend: Legend, samples: Iterable[Sample], classes: list[str]) -> MaskStyle:
    """For the `classes` of a model, among which are the legend's."""
    tally = _Tally(legend, samples)
    known = ClassIndex(legend.classes)
    order = [known.find(name) for name in classes]
    kinds = [kind for kind, _ in tally.kinds.most_common()]
    plain = [_COLOURS, _VALUES] if legend.by_colour else [_VALUES]
    styles = filter(None, (tally.style(kind, order) for kind in [*kinds, *plain]))
    # What no picture can hold is refused when it is to be written, and not in training.
    as_listed = MaskStyle(codes=tuple(tally.choices(own)[0] for own in order))
    return next((style for style in styles if _reads_back(style, legend, order)), as_listed)


def naming_of(settings: DataSettings, pairs: Sequence[tuple[str, str]]) -> dict[str, str]:
    """A style's affixes, from the names of images and of masks without the config's affixes."""
    images, masks = ([PurePosixPath(pair[side]).name for pair in pairs] for side in (0, 1))
    ours, kinds = Affixes(), list[Affixes]()
    if set(map(str.casefold, images)).isdisjoint(map(str.casefold, masks)):
        ours, kinds = infer_affixes(images, masks)
    theirs = kinds[0] if kinds else Affixes()
    return {
        "prefix": (settings.label_prefix or "") + theirs.prefix,
        "suffix": theirs.suffix + (settings.label_suffix or ""),
        "image_prefix": ours.prefix,
        "image_suffix": ours.suffix,
    }


class _Tally:
    def __init__(self, legend: Legend, samples: Iterable[Sample]) -> None:
        self.legend, self.kinds = legend, Counter[str]()
        self._pixels: dict[int, Counter[Code]] = defaultdict(Counter)
        self._palettes: dict[str, Counter[tuple[Code, ...]]] = defaultdict(Counter)
        self._shown: dict[Code, Code] = {}  # the colour of each index that is used
        for code, of in legend.meanings.items():
            self._pixels[of][code] = 0
        self._spare = next(n for n in count() if n not in legend.meanings)
        # A rare class with several values is looked for in further masks.
        open_classes = {1} if legend.may_be_binary else set()
        open_classes |= {
            of
            for of, own in self._pixels.items()
            if of != VOID and len(own) > len({*map(type, own)})
        }
        for number, (mask, view) in enumerate(samples, 1):
            open_classes -= self._add(mask, view)
            if number >= _ENOUGH_MASKS and not open_classes:
                break

    def _add(self, mask: StoredMask, view: View) -> set[int | None]:
        if view.source == PREDICTED:
            return set()
        kind = self._kind(mask, view)
        self.kinds[kind] += 1
        if mask.palette is not None:
            self._palettes[kind][tuple(as_codes(mask.palette))] += 1
            indices = mask.pixels[:, 0]
            if kind == _INDICES:
                self._shown |= zip(indices.tolist(), as_codes(mask.palette[indices]), strict=True)
        meanings = [self.legend.lookup([code])[0] for code in view.codes]
        for code, of, pixels in zip(view.codes, meanings, mask.counts.tolist(), strict=False):
            if of is not None and self.legend.others is None:
                self._pixels[of][code] += pixels
        return set(meanings)

    def _kind(self, mask: StoredMask, view: View) -> str:
        if self.legend.others is not None:
            return _VALUES
        if view.source in (*CHANNELS, VOC_COLOURS):
            return str(view.source)
        coloured = self.legend.by_colour and any(isinstance(code, tuple) for code in view.codes)
        if mask.palette is None:
            return _COLOURS if coloured else _VALUES
        if view.source == UNLISTED or view.codes == mask.pixels[:, 0].tolist():
            return _INDICES
        return _PALETTE_COLOURS if coloured else _VALUES

    def choices(self, label: int | None) -> list[Code]:
        """A class's codes, the commonest first. One without any has those of void."""
        own = (None if label is None else self._pixels.get(label)) or self._pixels.get(VOID)
        return [code for code, _ in own.most_common()] if own else [self._spare]

    def style(self, kind: str, order: list[int | None]) -> MaskStyle | None:
        """None if some class has no code that a mask of that kind can hold."""

        def held(label: int | None) -> list[Code]:
            own = (_as_kind(code, kind) for code in self.choices(label))
            return [code for code in own if code is not None]

        if not all(codes := [held(label) for label in order]):
            return None
        void = held(VOID) if self._pixels.get(VOID) else []
        style = MaskStyle(
            codes=tuple(own[0] for own in codes),
            void=tuple(dict.fromkeys(void)),
            instances=self.legend.others is not None and order == [0, 1],
        )
        if kind not in (_INDICES, _PALETTE_COLOURS):
            return style
        palette = list(self._palettes[kind].most_common(1)[0][0])
        if kind == _INDICES:
            return _with_indices(style, palette, self._shown)
        return _with_colours(style, palette)


def _as_kind(code: Code, kind: str) -> Code | None:
    if not fits_png(code):
        return None
    if kind in (_COLOURS, _PALETTE_COLOURS):
        return code if isinstance(code, tuple) else (code, code, code) if code < 256 else None
    if isinstance(code, tuple):
        return _as_kind(code[0], kind) if len(set(code)) == 1 else None
    if kind == _VALUES:
        return code
    if code > 255:
        return None
    if kind in CHANNELS:
        red, green, blue = (code * (kind == channel) for channel in CHANNELS)
        return red, green, blue
    return voc_colour(code) if kind == VOC_COLOURS else code


def _with_indices(style: MaskStyle, palette: list[Code], shown: dict[Code, Code]) -> MaskStyle:
    """An index that no mask uses gets a colour of its own, if it lacks one."""
    indices = {int(index) for index in np.ravel([*style.codes, *style.void[:1]])}
    palette += [(0, 0, 0)] * (max(indices) + 1 - len(palette))
    taken = {shown[index] for index in indices if index in shown}
    for index in sorted(indices):
        unused = (one for one in (palette[index], *_spares(index)) if one not in taken)
        palette[index] = shown.get(index) or next(unused)
        taken.add(palette[index])
    return style.model_copy(update={"palette": tuple(palette)})


def _spares(index: int) -> list[Colour]:
    return [voc_colour(one % 512) for one in range(index, index + 257)]


def _with_colours(style: MaskStyle, palette: list[Code]) -> MaskStyle:
    """The colours as indices, or as they are if the palette has no room for them."""
    palette += [code for code in dict.fromkeys((*style.codes, *style.void)) if code not in palette]
    if len(palette) > 256:
        return style
    codes, void = (tuple(map(palette.index, own)) for own in (style.codes, style.void))
    return style.model_copy(update={"codes": codes, "void": void, "palette": tuple(palette)})


def _reads_back(style: MaskStyle, legend: Legend, order: list[int | None]) -> bool:
    valued = set(legend.meanings.values())
    kept = [(index, own) for index, own in enumerate(order) if own in valued]
    if not kept:
        return False
    labels, expected = np.array(kept).T[:, None]
    try:
        mask = stored_of(from_pillow(mask_picture(labels, style)), "")
        _, meanings = MaskReader(legend, lambda *_: None).interpret(Path(), mask)
    except InputError:
        return False
    return bool((mask.paint(np.array(meanings)) == expected).all())
