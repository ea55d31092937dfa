"""Recognises, by their colours, the PNGs of `jcseg predict` when they come back as masks.

Their indices count from 0, whatever the training masks' values are. An editor may have trimmed
or sorted the palette, or saved RGB, so a pixel's colour says more than its index.
"""

from jcseg_jax.config.data import Code
from jcseg_jax.data.colours import palette, voc_colour
from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.masks.legend import Legend
from jcseg_jax.data.masks.stored import StoredMask, as_codes
from jcseg_jax.errors import InputError, abridged

_COLOURS = as_codes(palette(256))
_INDICES = {colour: index for index, colour in enumerate(_COLOURS)}
# The other first colours are also in popular palettes, and two in PASCAL VOC's.
_OURS_ALONE = {_COLOURS[index] for index in (0, 4, 9, 12)}
_COMMON = {*map(voc_colour, range(256)), *((grey,) * 3 for grey in range(256))}
_BLACK = (0, 0, 0)
_PHOTO_COLOURS = 4096
_ADVICE = "Write masks to correct with `jcseg predict --format masks`, which uses your own values."


def predicted_codes(mask: StoredMask, legend: Legend) -> list[Code] | None:
    """For each distinct pixel; None for any other mask. One that would be misread is refused."""
    if mask.shown.shape[1] != 3 or len(mask.pixels) > _PHOTO_COLOURS:
        return None
    shown, indices, count = as_codes(mask.shown), mask.pixels[:, 0].tolist(), len(legend.classes)
    entries = shown if mask.palette is None else as_codes(mask.palette)
    if all(colour in legend.meanings for colour in shown) or not _are_ours(shown, entries, count):
        return None
    class_codes = _class_codes(mask.source, legend)
    in_place = mask.palette is not None and all(
        _INDICES.get(colour, index) == index for colour, index in zip(shown, indices, strict=True)
    )

    def code_of(colour: Code, index: int, is_erased: bool) -> Code | None:
        if is_erased:
            return VOID
        if colour in class_codes:
            return class_codes[colour]
        if colour != _BLACK and colour in legend.meanings:
            return colour
        # A trimmed palette gives a new colour the index of a class that was not in the picture.
        if in_place and (index >= count or len(entries) == 256):
            return index if legend.lookup([index]) != [None] else None
        return colour if colour in legend.meanings or legend.lookup([colour]) == [VOID] else None

    codes = list(map(code_of, shown, indices, mask.has_alpha & (mask.pixels[:, -1] == 0)))
    if unknown := [colour for colour, code in zip(shown, codes, strict=True) if code is None]:
        raise InputError(
            f"{mask.source}: is a prediction, with colours that belong to no class: "
            f"{abridged(unknown)}. Paint with its own colours and a hard brush. {_ADVICE}"
        )
    return [code for code in codes if code is not None]


def _are_ours(shown: list[Code], entries: list[Code], count: int) -> bool:
    if entries[0] == _COLOURS[0] or not _OURS_ALONE.isdisjoint(shown):
        return True
    only_ours = {*entries} <= {*_COLOURS[:count], _BLACK}
    # A user's own palette starts with black, for the background.
    return only_ours and entries[0] != _BLACK and not _COMMON.issuperset(shown)


def _class_codes(source: object, legend: Legend) -> dict[Code, Code]:
    """For each class's colour, that or its index, whichever means the class here too."""
    valued, codes = set(legend.meanings.values()), dict[Code, Code]()
    for index, (name, colour) in enumerate(zip(legend.classes, _COLOURS, strict=False)):
        (meaning,) = legend.lookup([index])
        if legend.meanings.get(colour) == index:
            codes[colour] = colour
        elif meaning == (index if index in valued else VOID):
            codes[colour] = index
        else:
            here = "no class" if meaning is None else [*legend.classes, "void"][meaning]
            raise InputError(
                f"{source}: has the colours of a prediction, whose values count from 0: {index} is "
                f"{name} there, and {here} in this data set. {_ADVICE}"
            )
    return codes
