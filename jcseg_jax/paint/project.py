"""The painter's folder: its record, and the config that `jcseg train` reads from it."""

import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import yaml

from jcseg_jax.data import tracking
from jcseg_jax.data.answers import Answer, answers_csv
from jcseg_jax.data.files import PICTURES_MARK, real_path, tidy
from jcseg_jax.errors import InputError
from jcseg_jax.paint.gallery import file_of
from jcseg_jax.paint.state import Record, State, new_id, read_state
from jcseg_jax.store.atomic import json_bytes, write_bytes, write_json
from jcseg_jax.store.outputs import OutputFolder, exclusively

FOLDER_NAME = "jcseg-paint"
CONFIG, CLASSES, MASKS, COPIES, RUN = "jcseg.yaml", "classes.json", "masks", "images", "run"
OBJECTS, SAVED, PREDICTIONS, OUTLINED = "objects", "saved", "predictions", "outlined"
_RECORD = "painter.json"
_TABLES = "answers.csv", "answers-copies.csv"
_HEADER = """\
# Written by the painter, for `jcseg train --config`. Each training replaces the last one's run.
# Once you change this file, the painter leaves it alone, and keeps the files that it names current.
"""


class Project:
    """Only one is open for a folder, and only one thread changes it."""

    def __init__(self, root: Path, images: Path | None) -> None:
        self.root, self._images, self.revision = root, images, 0
        self.is_new = not (root / _RECORD).exists()
        if self.is_new and root.is_dir() and any(n[0] != "." for n in os.listdir(root)):
            raise InputError(
                f"{root}: has files, and no {_RECORD}. Choose an empty folder with --out."
            )
        with ExitStack() as stack:
            try:
                stack.enter_context(exclusively(root))
                (root / PICTURES_MARK).touch()
            except InputError:
                raise InputError(
                    f"{root}: another painter has this folder open. Use its page, or stop it."
                ) from None
            except OSError as error:
                raise InputError(
                    f"{root}: cannot be written ({error.strerror}). Choose another with --out."
                ) from None
            self.state = State(id=new_id()) if self.is_new else read_state(root / _RECORD)
            self.close = stack.pop_all().close
        self._written: dict[str, bytes] = {}

    def commit(self, state: State) -> None:
        """If the disk refuses, `state` stays as it was."""
        content = state.model_dump(mode="json", exclude_defaults=True)
        write_json(self.root / _RECORD, {"format_version": state.format_version} | content)
        for name, text in self.listings(state).items():
            if self._written.get(name) != text:
                write_bytes(self.root / name, text)
                self._written[name] = text
        folder, config = OutputFolder(self.root), self._config(state)
        if self._written.get(CONFIG) != config and folder.may_write(self.root / CONFIG):
            folder.write(self.root / CONFIG, config)
        self._written[CONFIG] = config
        self.state, self.revision = state, self.revision + 1

    def listings(self, state: State) -> dict[str, bytes]:
        """The files that tell training of the classes, the labelled images and the answers."""
        classes: list[dict[str, Any]] = [{"name": c.name, "value": c.value} for c in state.active]
        if deleted := [[entry.value] for entry in state.classes if entry.deleted]:
            classes.append({"name": "void", "value": deleted})
        lines: dict[str, list[str]] = {"train.txt": []}
        for name, record in sorted(state.labelled.items()):
            line = f"./{tidy(record.image or name)} ./{tidy(record.mask)}\n"
            lines.setdefault(_list_of(record), []).append(line)
        files = {name: "".join(listed).encode() for name, listed in lines.items()}
        names = {entry.value: entry.name for entry in state.active}
        # A table whose last answer was taken back is emptied.
        tables: dict[str, list[Answer]] = {n: [] for n in _TABLES if (self.root / n).exists()}
        for name, record in _teaching(state).items():
            tables.setdefault(_TABLES[bool(record.image)], []).extend(
                Answer(record.image or name, answer.row, answer.column, names.get(answer.value))
                for answer in record.answers
            )
        files |= {name: answers_csv(answers) for name, answers in tables.items()}
        known: dict[str, dict[str, Any]] = {"train.txt": {}, "test.txt": {}, _TABLES[0]: {}}
        listed = [(_list_of(record), name, record) for name, record in state.labelled.items()]
        listed += [(_TABLES[0], name, record) for name, record in _teaching(state).items()]
        for listing, name, record in sorted(listed, key=lambda entry: entry[1]):
            if record.content and not record.image:
                file, checksum = file_of(name, record.content)
                known[listing][name] = {"file": file, "checksum": checksum}
        for name in known.keys() & files.keys():
            files[tracking.beside(Path(name)).name] = json_bytes(
                {"format_version": 1, "images": known[name]}
            )
        return {CLASSES: json_bytes({"classes": classes})} | files

    def splits(self, state: State, labels: Path = Path()) -> dict[str, list[dict[str, str]]]:
        """A config's `train` and `test`, for the masks and listings in the folder `labels`."""
        kinds = {_list_of(record): record.test for record in state.labelled.values()}
        splits: dict[str, list[dict[str, str]]] = {"train": []}
        tables = sorted({_TABLES[bool(record.image)] for record in _teaching(state).values()})
        for name, is_test in sorted(kinds.items()) or [("train.txt", False)] * (not tables):
            paths = {"labels": (labels / MASKS).as_posix(), "list": (labels / name).as_posix()}
            if any(record.numbered for record in state.labelled.values()):
                paths["objects"] = (labels / OBJECTS).as_posix()
            split = splits.setdefault("test" if is_test else "train", [])
            split.append({"images": self._images_of(name)} | paths)
        for name in tables:
            answers = (labels / name).as_posix()
            splits["train"].append({"images": self._images_of(name), "answers": answers})
        return splits

    def _config(self, state: State) -> bytes:
        data: dict[str, Any] = {"classes": CLASSES, "void": [0], "instances": False, "holdout": 0}
        data |= {"background": name} if (name := state.renamed_background) else {}
        for split, sources in self.splits(state).items():
            data[split] = sources if len(sources) > 1 else sources[0]
        values = {"output": RUN, "overwrite": True} | state.settings
        values["data"] = data | state.settings.get("data", {})
        return (_HEADER + yaml.safe_dump(values, sort_keys=False, allow_unicode=True)).encode()

    def _images_of(self, listing: str) -> str:
        return COPIES if "copies" in listing or not self._images else self._way_to(self._images)

    def _way_to(self, folder: Path) -> str:
        """Relative where the two can be moved together."""
        root, folder = real_path(self.root), real_path(folder)
        is_near = folder in root.parents or folder.parent == root.parent
        return Path(os.path.relpath(folder, root) if is_near else folder).as_posix()


def _teaching(state: State) -> dict[str, Record]:
    """The images with answers that a model may learn."""
    return {name: record for name, record in sorted(state.answered.items()) if not record.test}


def _list_of(record: Record) -> str:
    return f"{'test' if record.test else 'train'}{'-copies' if record.image else ''}.txt"
