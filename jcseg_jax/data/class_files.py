"""The files in which labelling tools and data sets name their classes."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jcseg_jax.config.data import Code, parse_codes
from jcseg_jax.config.text import read_text
from jcseg_jax.data.classes import means_blank
from jcseg_jax.data.documents import parsing, read_json, read_yaml
from jcseg_jax.data.files import tidy
from jcseg_jax.data.tables import DELIMITERS, table_rows
from jcseg_jax.errors import InputError

USUAL_NAMES = (
    "labelmap.txt",
    "class_names.txt",
    "_classes.csv",
    "class_dict.csv",
    "label_colors.txt",
    "classes.txt",
    "classes.csv",
)
_MACHINE_COLOURS = "obj_class_to_machine_color.json"  # Supervisely's values for masks_machine
_SECTIONS = ("names", "id2label", "label_map", "labels", "classes", "categories", "class_names")
_LEGENDS = ("colors", "colours", "color_map", "colormap", "palette", "mapping")
_TABLES = (".csv", ".tsv")
_DOCUMENTS = (".yaml", ".yml", ".json")
_TELLING_NAME = re.compile("class|label|categor|colou?r|legend|palette|^codes$")
# What heads a list of names. `Tree cover` and `legend` may be classes.
_TITLE = r"(?:land[ -]?(?:cover|use)\W*|lulc ?|class(?:es)? ?|categories)+(?:names?|types?|list)?"
_COLUMN_TITLE = r"(?:.* )?(?:class(?:es)?|categor(?:y|ies)|(?:label|name|type)s?)"
_COLUMNS = {
    "name": "name|class|class name|label|label name|category|class names|title",
    "value": "pixel value|value|id|index|class id|class index|label id|class value|label value|"
    "class code|code|gridcode|dn",
    "colour": "color|colour|hex|rgb",
    "red": "r|red",
    "green": "g|green",
    "blue": "b|blue",
}
_DELIMITER = re.compile("[,;|]")
_GAP = r"[ ,;:=|]+"
_RGB = r"[(\[]?(?P<colour>\d+[ ,;]+\d+[ ,;]+\d+|#[0-9a-fA-F]{6})[)\]]?"
_VALUE, _NAME = r"(?P<value>-?\d+)", r"(?P<name>.*?[^\W\d].*?)"
_NUMBER = r"-?\d+(?:[.,]0*)?(?:[eE]\+?\d+)?"
# A file's lines all have the first of these forms that fits them all.
_LINE_FORMS = (
    rf"(?P<name>[^:]+?) ?: ?(?:{_RGB})? ?:.*",  # CVAT
    rf"{_VALUE}{_GAP}{_NAME}{_GAP}{_RGB}",
    rf"{_NAME}{_GAP}{_RGB}:*",
    rf"{_RGB}{_GAP}{_NAME}",
    rf"{_VALUE}[.)]?{_GAP}{_NAME}",
    rf"{_NAME} ?[,;:=|] ?{_VALUE}",
    _NAME_AND_NUMBER := rf"{_NAME} {_VALUE}",
    _NAME_ALONE := r"(?P<name>[^:{};|]+?)",
)
_MAX_LINE = 300
_MAX_TITLES = 3
Named = tuple[str, list[Code]]  # a class, with the codes that its file states


class ClassEntry(NamedTuple):
    name: str
    codes: list[Code]  # those that the file states
    position: int
    may_be_title: bool = False  # It heads a table's only column, and no word of it tells.


def find_class_file(folders: Iterable[Path], names: Iterable[str] = USUAL_NAMES) -> Path | None:
    for folder in filter(Path.is_dir, folders):
        present = {path.name.casefold(): path for path in sorted(folder.iterdir())}
        for name in names:
            if name in present:
                return present[name]
    return None


def may_name_classes(path: Path) -> bool:
    """Whether a file of no usual name is worth trying: by its name, or by a key in it."""
    name, suffix = path.stem.casefold(), path.suffix.lower()
    if suffix in (*_DOCUMENTS, ".txt", ".csv", ".tsv") and _TELLING_NAME.search(name):
        return True
    if suffix not in _DOCUMENTS or not re.search("^(?:data|meta|config|info)|map", name):
        return False
    try:
        return bool(re.search(rf"\b(?:{'|'.join(_SECTIONS + _LEGENDS)})\W*:", read_text(path)))
    except InputError:
        return False


def read_class_file(path: Path, encoding: str | None) -> list[ClassEntry]:
    is_bare = False
    with parsing(path, "as a list of classes"):
        if path.suffix.lower() in _DOCUMENTS:
            read = read_json if path.suffix.lower() == ".json" else read_yaml
            named = _from_document(content := read(path, encoding))
            taken = {key for name, codes in named for key in (name.casefold(), *codes)}
            if _is_superviselys(path, content) and not taken & {"background", (0, 0, 0)}:
                named.insert(0, ("background", [(0, 0, 0)]))
        else:
            text = read_text(path, encoding).replace("\N{NO-BREAK SPACE}", " ")
            if not (named := _from_table(path, text)):
                named, is_titled = _from_lines(path, text)
                is_bare = not is_titled and path.suffix.lower() in _TABLES
        if not named or not all(name for name, _ in named):
            raise ValueError("a name is missing")
    # LabelMe's lists start with this name, at -1.
    first = -1 if named[0][0] == "__ignore__" else 0
    return [
        ClassEntry(name, codes, at, is_bare and at == first and not (codes or means_blank(name)))
        for at, (name, codes) in enumerate(named, first)
    ]


def _from_document(content: Any) -> list[Named]:
    """Names, records or a mapping between names and values, alone or under a usual key."""
    names, colours = content, None
    if isinstance(content, dict):
        if "regions_class_order" in content:
            raise ValueError("its labels are regions that overlap, and a pixel has one class")
        sections = (content[key] for key in _SECTIONS + _LEGENDS if _is_section(content.get(key)))
        names, colours = next(sections, content), content.get("segmentation_colors")  # Datumaro
    if isinstance(names, list):
        return [_from_record(item if isinstance(item, dict) else {"name": item}) for item in names]
    if all(key.strip().isdecimal() for key in names):
        keys = sorted(names, key=int)
        rows = zip(keys, map(parse_codes, colours or [[]] * len(keys)), strict=True)
        return [(tidy(names[key]), [int(key), *colour]) for key, colour in rows]
    return [(tidy(name), parse_codes(value)) for name, value in names.items()]


def _is_section(value: Any) -> bool:
    """As opposed to the colour of a class that happens to be called `labels`."""
    is_listing = isinstance(value, list) and not all(isinstance(item, int) for item in value)
    return is_listing or isinstance(value, dict)


def _from_record(record: dict[str, Any]) -> Named:
    fields = {field: [*record.values()][at] for field, at in _columns(record).items()}
    # Beside Supervisely's `shape`, the id is a database's and not a mask's.
    stated = [None if "shape" in record else fields.get("value"), fields.get("colour")]
    codes = [code for value in stated if value is not None for code in parse_codes(value)]
    return tidy(fields.get("name") or ""), codes


def _columns(header: Iterable[str]) -> dict[str, int]:
    """The place of each field that the header has a title for."""
    titles = list(map(_words, header))
    return {
        field: titles.index(title)
        for field, choices in _COLUMNS.items()
        for title in reversed(choices.split("|"))
        if title in titles
    }


def _words(title: str) -> str:
    return title.casefold().replace("_", " ")


def _is_superviselys(path: Path, content: Any) -> bool:
    is_meta = isinstance(content, dict) and {"classes", "tags"} <= set(content)
    return path.name.casefold() == ("meta.json" if is_meta else _MACHINE_COLOURS)


def _from_table(path: Path, text: str) -> list[Named]:
    """The rows under a header that has a column of names; none without such a header."""
    is_table = path.suffix.lower() in _TABLES
    for delimiter in DELIMITERS:
        rows = [(line, cells) for line, cells in table_rows(path, text, delimiter) if any(cells)]
        for at, (_, header) in enumerate(rows):
            titles, columns = list(map(_words, header)), _columns(header)
            width = sum(map(bool, header))
            is_known = "name" in columns and (len(columns) > 1 or (width == 1 and is_table))
            if not (is_known or (is_table and width > 1 and at < _MAX_TITLES)):
                continue
            padding = [""] * len(header)
            below = {line: cells + padding for line, cells in rows[at + 1 :] if cells != header}
            lines = [",".join(filter(None, cells)) for cells in below.values()]
            if width == 1 and all(map(_DELIMITER.search, lines)) and _have_values(lines):
                return []  # The word is a title above rows of several columns.
            if not is_known:
                columns = _by_content(titles, list(below.values()), columns.get("name"))
            elif "value" in columns and titles[columns["value"]].endswith("code"):
                codes = (cells[columns["value"]] for cells in below.values())
                if any(re.match("[A-Za-z#]", code) for code in codes):
                    del columns["value"]  # They are abbreviations or colours.
            if columns:
                return [
                    _entry(path, line, {field: cells[place] for field, place in columns.items()})
                    for line, cells in below.items()
                ]
    return []


def _by_content(titles: list[str], rows: list[list[str]], name: int | None) -> dict[str, int]:
    """The columns of names and values in a table of other titles, unless it has colours too."""
    if not rows or any(re.fullmatch(_NUMBER, title) for title in titles):
        return {}
    places = range(len(titles))
    numbers = [at for at in places if all(re.fullmatch(_NUMBER, row[at]) for row in rows)]
    words = [at for at in places if at not in numbers and all(row[at] for row in rows)]
    named = [name] if name in words else [at for at in words if re.fullmatch(_TITLE, titles[at])]
    is_coloured = any(re.search(_RGB, cell) for cell in rows[0])
    if is_coloured or numbers[1:] or not (named or (numbers and words)):
        return {}
    return dict(zip(("name", "value"), [(named or words)[0], *numbers], strict=False))


def _from_lines(path: Path, text: str) -> tuple[list[Named], bool]:
    """With whether a title was passed over."""
    lines = dict(_content_lines(path, text))
    titles = _count_titles(list(lines.values()), path.suffix.lower() in _TABLES)
    lines, misfits = dict(list(lines.items())[titles:]), []
    for form in _LINE_FORMS:
        matches = {number: re.fullmatch(form, line) for number, line in lines.items()}
        fields = {number: match.groupdict() for number, match in matches.items() if match}
        misfits.append([number for number in lines if number not in fields])
        names = [entry["name"] for entry in fields.values()]
        # In `type 1` and `type 2`, the number is part of the name.
        is_numbered = form == _NAME_AND_NUMBER and len(set(names)) < len(names)
        hides_colours = form == _NAME_ALONE and any(re.search(_RGB, name) for name in names)
        if not (misfits[-1] or is_numbered or hides_colours):
            return [_entry(path, number, fields[number]) for number in fields], bool(titles)
    odd = min(misfits[:-2], key=len)[0]
    raise InputError(
        f"{path}, line {odd}: got '{lines[odd]}'. Give all lines one form, such as 'name', "
        "'value name' or 'name:R,G,B::'."
    )


def _count_titles(lines: list[str], is_table: bool) -> int:
    """The lines above the classes, which are told by their words or by their lack of values."""
    for count in range(1, min(_MAX_TITLES if is_table else 1, len(lines) - 1) + 1):
        last = lines[count - 1]
        if means_blank(last) or _have_values([last]):
            break
        if re.fullmatch(_TITLE, words := _words(last).rstrip(":")):
            return count
        if is_table and count == 1 and re.fullmatch(_COLUMN_TITLE, words):
            return count + _count_titles(lines[1:], is_table=False)
        if (is_table or _DELIMITER.search(last)) and _have_values(lines[count:]):
            return count
    return 0


def _have_values(lines: list[str]) -> bool:
    return any(all(re.fullmatch(form, line) for line in lines) for form in _LINE_FORMS[1:-2])


def _content_lines(path: Path, text: str) -> Iterator[tuple[int, str]]:
    for number, raw in enumerate(text.split("\n"), 1):
        line = tidy(raw.replace('"', "")).strip(",; ")
        if line and (not line.startswith(("#", "```")) or re.match(_RGB, line)):
            if len(line) > _MAX_LINE:
                raise InputError(f"{path}, line {number}: is too long. Put one class on a line.")
            yield number, line


def _entry(path: Path, line: int, fields: dict[str, Any]) -> Named:
    codes: list[Code] = []
    colour = fields.get("colour") or " ".join(fields.get(c, "") for c in ("red", "green", "blue"))
    try:
        if "value" in fields:
            codes.append(_whole(fields["value"]))
        if colour.startswith("#"):
            codes += parse_codes(colour)
        elif colour.strip() or "red" in fields:
            red, green, blue = map(_whole, re.split(r"[ ,;]+", colour.strip("()[] ")))
            if not 0 <= min(red, green, blue) <= max(red, green, blue) <= 255:
                raise ValueError(colour)
            codes.append((red, green, blue))
    except ValueError:
        raise InputError(
            f"{path}, line {line}: expected a whole value or an R, G, B colour. Correct it."
        ) from None
    return tidy(fields["name"]), codes


def _whole(text: str) -> int:
    """Spreadsheets may add decimals or an exponent."""
    number = float(re.sub(r",0{1,2}$", "", text))
    if not number.is_integer():
        raise ValueError(text)
    return int(number)
