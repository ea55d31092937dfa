"""YAML files and `--set` overrides -> checked settings, with errors that name the key."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar, get_args

import yaml
from pydantic import ValidationError

from jcseg_jax.config.base import Settings
from jcseg_jax.config.data import with_slashes
from jcseg_jax.config.settings import Config, SvmSettings
from jcseg_jax.config.text import read_text
from jcseg_jax.errors import InputError, suggestion

Kind = TypeVar("Kind", bound=Settings)
# Keys that hold paths. A split's own paths are relative to data.root instead.
_PATH_KEYS = ("output", "cache", "data.root", "features.weights", "scores", "test_scores")
# Each section's two ways to say one thing.
_ALTERNATIVES = {"svm": ("regularization", "c"), "features": ("zoom", "size")}
# Room for a sweep that lists as many experiments as are allowed.
_MAX_VALUES, _MAX_CHARACTERS, _MAX_DEPTH = 1_000_000, 20_000_000, 32


class _Loader(yaml.SafeLoader):
    """Leaves scalars as text for the settings to type, so `no` is a name and `1e-3` a number."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                problem = f"'{key.value}' is set twice"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


_Loader.yaml_implicit_resolvers = {}
_Loader.add_implicit_resolver("tag:yaml.org,2002:null", re.compile(r"^(~|null|)$"), ["~", "n", ""])
_Loader.add_implicit_resolver("tag:yaml.org,2002:merge", re.compile("^<<$"), ["<"])


def load_config(
    source: str | os.PathLike[str] | Mapping[str, Any] | Config, overrides: Sequence[str] = ()
) -> Config:
    """Settings from a YAML file or a dict, changed by `KEY=VALUE` overrides.

    Paths in a file are relative to that file; all others are relative to the working directory.
    """
    if not isinstance(source, Config):
        return load_settings(Config, source, overrides)
    return load_config(source.model_dump(exclude_unset=True), overrides) if overrides else source


def load_settings(
    kind: type[Kind], source: str | os.PathLike[str] | Mapping[str, Any], overrides: Sequence[str]
) -> Kind:
    if isinstance(source, Mapping):
        check_size(source, "config")
        values, origin, base = _copy(source), "", Path.cwd()
    else:
        path = Path(source)
        values, origin, base = _parse(read_text(path), str(path)), f"{path}: ", path.parent
        if not isinstance(values, dict):
            raise InputError(f"{path}: expected lines of `key: value`. See docs/configuration.md.")
    if isinstance(values.get("data"), dict):
        values["data"]["root"] = values["data"].get("root") or "."
    _anchor_paths(values, base)
    _drop_alternatives(values, overrides)
    apply_overrides(values, overrides)
    _refuse_alternatives(values, origin)
    _anchor_paths(values, Path.cwd())
    return validate(kind, values, origin)


def _drop_alternatives(values: dict[str, Any], overrides: Sequence[str]) -> None:
    """An override replaces the config's setting, in whichever way that is written."""
    for key, _, text in (map(str.strip, override.partition("=")) for override in overrides):
        section, _, name = key.partition(".")
        keys = _ALTERNATIVES.get(section, ())
        if name in keys and text not in ("", "null", "~") and isinstance(values.get(section), dict):
            values[section] = {k: value for k, value in values[section].items() if k not in keys}


def _refuse_alternatives(values: dict[str, Any], origin: str) -> None:
    sections = {key: value for key, value in values.items() if isinstance(value, dict)}
    if sections.get("svm", {}).keys() == SvmSettings.model_fields.keys() and "cache_gb" in values:
        return  # A run's config.json has every key, also those that nobody chose.
    for section, (first, second) in _ALTERNATIVES.items():
        if all(sections.get(section, {}).get(key) is not None for key in (first, second)):
            raise InputError(
                f"{origin}{section}.{second} takes the place of {section}.{first}, and both are "
                "set. Remove one."
            )


def apply_overrides(values: dict[str, Any], overrides: Sequence[str]) -> None:
    for override in overrides:
        key, equals, text = (part.strip() for part in override.partition("="))
        if not equals or not key:
            raise InputError(f"--set {override}: expected KEY=VALUE, as in svm.samples=paper.")
        *sections, last = key.split(".")
        target = values
        for section in sections:
            if not isinstance(target.get(section), dict):
                target[section] = {}
            target = target[section]
        literal = key in _PATH_KEYS and text not in ("", "null")
        target[last] = text if literal else _parse(text, f"--set {key}")


def validate(kind: type[Kind], values: Mapping[str, Any], origin: str = "") -> Kind:
    """Checked settings. `origin` goes in front of the key in an error."""
    sections = {name for name in kind.model_fields if _section_type(kind, name)}
    values = {key: values[key] for key in values if values[key] is not None or key not in sections}
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        lines = dict.fromkeys(origin + _explain(kind, detail) for detail in error.errors())
        raise InputError("\n".join(lines)) from None


def _explain(kind: type[Settings], detail: Any) -> str:
    # Pydantic adds the names of a union's members to the place.
    place = [str(part) for part in detail["loc"] if "[" not in str(part)]
    key = ".".join(place) or "config"
    if detail["type"] == "extra_forbidden":
        for section in place[:-1]:
            kind = _section_type(kind, section) or kind
        return f"{key}: is not a setting. {suggestion(place[-1], kind.model_fields)}"
    if detail["type"] == "missing":
        return f"{key}: is missing. Add it."
    if detail["input"] is None and detail["type"] != "value_error":
        return f"{key}: is empty. Give it a value."
    if detail["type"] == "literal_error":
        choices = re.findall("'(.*?)'", detail["ctx"]["expected"])
        return f"{key}: cannot be {detail['input']!r}. {suggestion(str(detail['input']), choices)}"
    if detail["type"] == "model_type":
        return f"{key}: expected indented `key: value` lines, got {detail['input']!r}."
    got = "" if isinstance(detail["input"], dict) else f" (got {str(detail['input'])[:80]})"
    return f"{key}: {detail['msg'].removeprefix('Value error, ')}{got}."


def _section_type(kind: type[Settings], name: str) -> type[Settings] | None:
    """None for a plain value, and for a place in a list."""
    options: list[Any] = [kind.model_fields[name].annotation] if name in kind.model_fields else []
    for option in options:
        if isinstance(option, type) and issubclass(option, Settings):
            return option
        options += get_args(option)
    return None


def _parse(text: str, origin: str) -> Any:
    text = text.replace("\N{NO-BREAK SPACE}", " ").expandtabs(4)
    try:
        loader = _Loader(text)
        document = loader.get_single_node()
        # Before anything is built, because building a merge (`<<`) already expands it.
        check_size(document, origin)
        return None if document is None else _copy(loader.construct_document(document))
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        raise InputError(
            f"{origin}{f', line {mark.line + 1}' if mark else ''}: is not valid YAML "
            f"({getattr(error, 'problem', error)}). Check the indentation and brackets, and write "
            "Windows paths without double quotes."
        ) from None


def check_size(config: object, origin: str) -> None:
    """Refuses a YAML node, or dicts and lists, that aliases blow up. Each use of one counts."""
    parts, level = {id(config): config}, Counter([id(config)])  # how often each is used there
    values, characters, excess = 0, 0, f"{_MAX_DEPTH} levels"
    for _ in range(_MAX_DEPTH + 1):
        below = Counter[int]()
        for key, uses in level.items():
            content = part.value if isinstance(part := parts[key], yaml.Node) else part
            values += uses
            characters += uses * len(content) if isinstance(content, str) else 0
            for child in _children(part, content):
                parts[id(child)] = child
                below[id(child)] += uses
        if values > _MAX_VALUES or characters > _MAX_CHARACTERS:
            excess = f"{_MAX_VALUES:,} keys and values, or {_MAX_CHARACTERS:,} characters"
            break
        if not (level := below):
            return
    raise InputError(
        f"{origin}: is too large: with its aliases (*name) written out, it has over {excess}. Use "
        "fewer aliases, and none inside its anchor."
    )


def _children(part: object, content: Any) -> Iterable[object]:
    if isinstance(part, yaml.MappingNode | Mapping):
        return chain.from_iterable(content.items() if isinstance(part, Mapping) else content)
    return content if isinstance(content, list | tuple) else ()


def _anchor_paths(values: dict[str, Any], base: Path) -> None:
    for key in _PATH_KEYS + ("features.backbone",) * _is_folder(values.get("features"), base):
        section, _, name = key.rpartition(".")
        holder = values.get(section) if section else values
        if isinstance(holder, dict) and isinstance(holder.get(name), str | os.PathLike):
            # Unlike Path's, this expanduser accepts a folder such as `~old` that names no user.
            path = os.path.expanduser(with_slashes(holder[name]))
            holder[name] = Path(os.path.abspath(base / path))


def _is_folder(features: Any, base: Path) -> bool:
    """Whether the backbone is one. `owner/name` may be a repository, and a word is one of ours."""
    if not isinstance(name := isinstance(features, dict) and features.get("backbone"), str):
        return isinstance(name, os.PathLike)
    name = with_slashes(name)
    return name.startswith((".", "~")) or ("/" in name and os.path.isdir(base / name))


def _copy(value: Any) -> Any:
    """An override must change only one use of an alias."""
    return {key: _copy(value[key]) for key in value} if isinstance(value, Mapping) else value
