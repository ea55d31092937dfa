"""Finds the style of a data set's masks, so that predictions can be written to lie among them."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path

import numpy as np

from jcseg_jax.config.data import Code, DataSettings
from jcseg_jax.data.classes import ClassIndex
from jcseg_jax.data.colours import voc_colour
from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.masks.legend import Legend
from jcseg_jax.data.masks.reader import MaskReader
from jcseg_jax.data.masks.stored import StoredMask, as_codes, readable, stored_of
from jcseg_jax.data.masks.views import CHANNELS, PREDICTED, STAND_INS, VOC_COLOURS, View, view_of
from jcseg_jax.data.masks.writing import MaskStyle, fits_png, mask_picture
from jcseg_jax.data.pairing.affixes import Affixes, infer_affixes
from jcseg_jax.data.rasters.decoding import from_pillow
from jcseg_jax.errors import InputError

_ENOUGH_MASKS, _MOST_MASKS = 32, 1024


def style_of_files(reader: MaskReader, files: Sequence[Path], classes: list[str]) -> MaskStyle:
    """Reads a sample itself, so that every host finds the same, with or without a survey."""
    step = max(1, len(files) // _ENOUGH_MASKS)
    spread = [path for start in range(step) for path in files[start::step]]
    return style_of(reader.legend, readable(spread[:_MOST_MASKS], reader.load), classes)


def style_of(legend: Legend, masks: Iterable[StoredMask], classes: list[str]) -> MaskStyle:
    """The commonest form of mask that reads back, for a model's `classes`."""
    tally, labels = _Tally(legend, masks), [*map(ClassIndex(legend.classes).find, classes)]
    plain = ["colours", "values"] if legend.by_colour else ["values"]
    for form in [*(form for form, _ in tally.forms.most_common()), *plain]:
        if (style := tally.style(form, labels)) and _reads_back(style, legend, labels):
            return style
    # What no picture can hold is refused when it is to be written, and not in training.
    return MaskStyle(codes=tuple(tally.codes_of(label)[0] for label in labels))


def naming_of(settings: DataSettings, pairs: Sequence[tuple[str, str]]) -> dict[str, str]:
    """A style's affixes, from the names of images and of masks without the config's affixes."""
    ours, kinds = infer_affixes([image for image, _ in pairs], [mask for _, mask in pairs])
    theirs = kinds[0] if kinds else Affixes()
    return {
        "prefix": (settings.label_prefix or "") + theirs.prefix,
        "suffix": theirs.suffix + (settings.label_suffix or "").partition("/")[0],
        "image_prefix": ours.prefix,
        "image_suffix": ours.suffix,
    }


class _Tally:
    """How often masks have each form, and each class each code."""

    def __init__(self, legend: Legend, masks: Iterable[StoredMask]) -> None:
        self.legend, self.forms = legend, Counter[str]()
        self._pixels: dict[int | None, Counter[Code]] = defaultdict(Counter)
        self._palettes: dict[str, list[Code]] = {}  # the first of each form
        self._shown: dict[Code, Code] = {}  # the colour of each index that is used
        for code, label in legend.meanings.items():
            self._pixels[label][code] = 0
        # A rare class with several values, or with several colours, is looked for in further masks.
        unsettled = {
            label
            for label, codes in self._pixels.items()
            if len(codes) > len({*map(type, codes)}) or (label == 1 and legend.may_be_binary)
        }
        # The values of numbered objects mean nothing.
        for number, mask in enumerate(masks if legend.others is None else (), 1):
            with suppress(InputError):
                if (view := view_of(mask, legend)).place != PREDICTED:
                    self._add(mask, view)
                    unsettled -= {VOID, *view.meanings}
            if number >= _ENOUGH_MASKS and not unsettled:
                break

    def _add(self, mask: StoredMask, view: View) -> None:
        is_coloured = self.legend.by_colour and any(isinstance(code, tuple) for code in view.codes)
        form = "colours" if is_coloured else "values"
        if view.place in (*CHANNELS, VOC_COLOURS):
            form = view.place
        elif mask.palette is not None:
            indices = mask.pixels[:, 0].tolist()
            if view.place == STAND_INS or view.codes == indices:
                form = "indices"
                self._shown |= zip(indices, as_codes(mask.shown), strict=True)
            elif is_coloured:
                form = "palette colours"
            self._palettes.setdefault(form, as_codes(mask.palette))
        self.forms[form] += 1
        for code, pixels in zip(view.codes, mask.counts, strict=False):
            if (label := self.legend.lookup([code])[0]) is not None:
                self._pixels[label][code] += pixels

    def codes_of(self, label: int | None) -> list[Code]:
        """A class's codes, the commonest first. One without any has those of void."""
        if pixels := self._pixels[label] or self._pixels[VOID]:
            return [code for code, _ in pixels.most_common()]
        return [next(value for value in count() if value not in self.legend.meanings)]

    def style(self, form: str, labels: list[int | None]) -> MaskStyle | None:
        """None if some class has no code that a mask of that form can hold."""
        choices = [_in_form(self.codes_of(label), form) for label in labels]
        if not all(choices):
            return None
        codes = tuple(written[0] for written in choices)
        void = tuple(_in_form(self.codes_of(VOID), form) if self._pixels[VOID] else ())
        instances = self.legend.others is not None and labels == [0, 1]
        style = MaskStyle(codes=codes, void=void, instances=instances)
        if form == "indices":
            return _with_indices(style, self._palettes[form], self._shown)
        return _with_colours(style, self._palettes[form]) if form == "palette colours" else style


def _in_form(codes: list[Code], form: str) -> list[Code]:
    """Those of the codes that a mask of that form can hold, as it holds them."""
    written: list[Code] = []
    for code in filter(fits_png, codes):
        value, *others = dict.fromkeys(code if isinstance(code, tuple) else [code])
        if form in ("colours", "palette colours"):
            written.append(code if others else (value, value, value))
        elif others or (value > 255 and form != "values"):
            continue
        elif form in CHANNELS:
            red, green, blue = (value * (form == channel) for channel in CHANNELS)
            written.append((red, green, blue))
        else:
            written.append(voc_colour(value) if form == VOC_COLOURS else value)
    return list(dict.fromkeys(filter(fits_png, written)))


def _with_indices(style: MaskStyle, palette: list[Code], shown: dict[Code, Code]) -> MaskStyle:
    """An index that no mask uses gets a colour that no other has."""
    indices = np.unique([*style.codes, *style.void[:1]]).tolist()
    palette += [(0, 0, 0)] * (max(indices) + 1 - len(palette))
    taken = {shown[index] for index in indices if index in shown}
    for index in indices:
        spares = (palette[index], *map(voc_colour, range(index, index + 257)))
        palette[index] = shown.get(index) or next(spare for spare in spares if spare not in taken)
        taken.add(palette[index])
    return style.changed(palette=tuple(palette))


def _with_colours(style: MaskStyle, palette: list[Code]) -> MaskStyle:
    """The colours as indices, or as they are if the palette has no room for them."""
    palette += [code for code in dict.fromkeys(style.codes + style.void) if code not in palette]
    codes, void = tuple(map(palette.index, style.codes)), tuple(map(palette.index, style.void))
    indexed = style.changed(codes=codes, void=void, palette=tuple(palette))
    return indexed if len(palette) <= 256 else style


def _reads_back(style: MaskStyle, legend: Legend, labels: list[int | None]) -> bool:
    valued = set(legend.meanings.values())
    if not (kept := [(index, label) for index, label in enumerate(labels) if label in valued]):
        return False
    indices, expected = map(list, zip(*kept, strict=True))
    try:
        mask = stored_of(from_pillow(mask_picture(np.array([indices]), style)), "")
        return mask.paint(np.array(view_of(mask, legend).meanings)).tolist() == [expected]
    except InputError:
        return False
