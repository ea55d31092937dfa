"""Class names, and the mask values or colours that stand for them."""

from collections.abc import Sequence
from pathlib import Path

from jcseg_jax.config.data import Code, DataSettings
from jcseg_jax.config.text import read_text
from jcseg_jax.data.dataset import VOID
from jcseg_jax.data.files import tidy
from jcseg_jax.data.masks import MaskReader
from jcseg_jax.errors import InputError, suggestion


def class_index(name: str, classes: Sequence[str]) -> int:
    """The class that a typed name means. Case matters only where it tells two classes apart."""
    for spell in (tidy, lambda text: tidy(text).casefold()):
        matches = [index for index, known in enumerate(classes) if spell(known) == spell(name)]
        if len(matches) == 1:
            return matches[0]
    raise InputError(f"'{name}' is not in data.classes. {suggestion(name, classes)}")


def classes_and_reader(
    settings: DataSettings, listed: Sequence[str] = (), void: Sequence[Code] = ()
) -> tuple[list[str], MaskReader]:
    """From the config, or else a labelmap.txt in the root, or else the format's own `listed`."""
    classes = settings.classes
    labelmap = settings.folder / "labelmap.txt"
    if labelmap.exists() and not isinstance(classes, dict):
        colours = _read_labelmap(labelmap, settings.encoding)
        classes = _choose(colours, classes, labelmap) if classes else colours
    classes = classes or list(listed)
    voids = dict.fromkeys(settings.void, VOID)
    if isinstance(classes, dict):
        meanings = {code: index for index, codes in enumerate(classes.values()) for code in codes}
        return list(classes), MaskReader(dict.fromkeys(void, VOID) | meanings | voids)
    values: dict[Code, int] = {index: index for index in range(len(classes))}
    meanings = dict.fromkeys(void, VOID) | values | voids
    return list(classes), MaskReader(meanings, may_be_binary=len(classes) == 2)


def _choose(colours: dict[str, list[Code]], names: list[str], path: Path) -> dict[str, list[Code]]:
    try:
        return {name: colours[name] for name in names}
    except KeyError as error:
        raise InputError(
            f"{path}: has no class {error}, which data.classes lists. "
            + suggestion(error.args[0], colours)
        ) from None


def _read_labelmap(path: Path, encoding: str | None) -> dict[str, list[Code]]:
    """CVAT's `name:R,G,B:parts:actions` lines. Index masks follow the order of the lines."""
    classes: dict[str, list[Code]] = {}
    for number, line in enumerate(read_text(path, encoding).splitlines(), 1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        name, colour, *_ = (*map(tidy, line.split(":")), "")
        codes: list[Code] = [len(classes)]
        try:
            if colour or ":" not in line:
                red, green, blue = map(int, colour.split(","))
                codes.append((red, green, blue))
        except ValueError:
            raise InputError(
                f"{path}, line {number}: expected 'name:R,G,B::', got '{line}'."
            ) from None
        if name in classes or any(codes[-1] in known for known in classes.values()):
            raise InputError(f"{path}, line {number}: repeats a name or colour. Change one.")
        classes[name] = codes
    return classes
