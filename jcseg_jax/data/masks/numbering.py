"""Which mask value each name in a plain list of classes stands for."""

import re
from collections.abc import Callable, Sequence

from jcseg_jax.config.data import Code

# Whether any mask has the value.
Holds = Callable[[int], bool]
_BLANK = re.compile(
    r"0|bg|bkg|bgd|back(?:ground)?s?|void|ignored?|none|nothing|null|nil|na|empty|blank|dontcare"
    r"|unknown|no(?:data|label|class)"
    r"|(?:un|not|non)(?:label(?:l?ed)?|classified|defined|annotated|assigned|painted|marked)"
)


def means_blank(name: str) -> bool:
    """Whether a class's name means the background, or no label."""
    parts = [name, *re.split(r"[/(,]", name)]
    return any(_BLANK.fullmatch(re.sub(r"[\W_]", "", part.casefold())) for part in parts)


def values_of(
    names: Sequence[str], void: Sequence[Code], holds: Holds, notes: list[str]
) -> list[int]:
    """From 0, or with 0 void from 1, as napari and Labkit number their labels.

    The names decide, since a class that nobody has painted yet must not move the others. The
    masks are asked only whether counting from 0 is impossible.
    """
    count = len(names)
    values = unvoided(count, void)
    if list(names) == list(map(str, values)):  # A model without names calls its classes so.
        if 0 in void:
            notes.append("0 is void, and each class is named by its mask value.")
        return values
    if 0 not in void or count < 2:
        return list(range(count))
    first, second = names[:2]
    explicit = f"give the values, as in classes: {{{first}: 1, {second}: 2}}"
    if not means_blank(first):
        notes.append(
            f"0 is void, so the classes count from 1: mask value 1 is '{first}', and so on."
        )
    elif count not in void and holds(count):
        notes.append(
            f"The masks hold {count}, so the classes count from 1: mask value 1 is '{first}', and "
            f"so on. So that this does not depend on what is painted, {explicit}."
        )
    else:
        notes.append(
            f"The classes count from 0: '{first}' is the void value 0, and mask value 1 is "
            f"'{second}'. If 1 is '{first}', {explicit}."
        )
        return list(range(count))
    return list(range(1, count + 1))


def unvoided(count: int, void: Sequence[Code]) -> list[int]:
    """The first `count` values that are not void."""
    skipped = set(void)
    return [value for value in range(count + len(skipped)) if value not in skipped][:count]
