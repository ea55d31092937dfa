"""Replaces a run's model and the files beside it as a whole.

The new run is written to a hidden folder, and one rename makes it the run that counts. Its files
then move into place, after the old model's have gone. Whoever opens the run next finishes a move
that was killed.
"""

import re
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from filelock import FileLock

from jcseg_jax.errors import InputError, abridged
from jcseg_jax.runtime.progress import log
from jcseg_jax.store import checkpoint
from jcseg_jax.store.atomic import blaming, move, patiently, write_bytes
from jcseg_jax.store.outputs import OutputFolder, exclusively, remove_empty

MODEL = "model"
REPORT_FILES = ("report.html", "examples.png", "metrics.json")
RUN_FILES = ("config.json", "holdout.json", "disputed.json", *REPORT_FILES)
_DRAFT, _COMMITTED, _LOCK = ".run.part", ".jcseg-new-run", ".jcseg-new-run.lock"
_SCORE_FILE = re.compile(r"\d{6,}_.*\.npz")
_SPLITS = ("train", "test")


def model_in(run: Path) -> Path:
    """The checkpoint of a model that is named by its run's folder, or by its `model` folder."""
    folder = run if checkpoint.exists(run) else run / MODEL
    if not checkpoint.exists(folder):
        raise InputError(f"{run}: holds no trained model. Give the `output` folder of a run.")
    return folder


@contextmanager
def claiming(root: Path, *, wait: bool = False) -> Iterator[None]:
    """Has the run's folder alone, cleared of what a killed job left."""
    with exclusively(root, wait=wait):
        finish_replacing(root)
        remove_drafts(root)
        try:
            yield
        finally:
            remove_drafts(root)


def save_model(
    root: Path,
    model: checkpoint.Content,
    *,
    overwrite: bool,
    resaved: Callable[[Path], checkpoint.Content],
) -> None:
    """Saves a model without a report. Another model that it replaces takes its results along.

    `resaved` gives what the model in a run would be saved as today, which is how one in an older
    format is known again.
    """

    def save(run: Path) -> None:
        checkpoint.save(run / MODEL, *model, overwrite=overwrite)

    def is_there() -> bool:
        with suppress(InputError):
            wanted = checkpoint.described(*model)
            stored = checkpoint.read_manifest(root / MODEL) | {"arrays": None}
            return stored == wanted or checkpoint.described(*resaved(root)) == wanted
        return False

    if not overwrite:
        finish_replacing(root)
        if any(map(OutputFolder(root).is_ours, (root / name for name in RUN_FILES))):
            raise InputError(f"{root}: holds a run. Pass overwrite=True, or choose another folder.")
        return save(root)
    with claiming(root, wait=True):
        if is_there():
            save(root)
        else:
            replace_run(OutputFolder(root), save, {})


def replace_run(
    folder: OutputFolder, save: Callable[[Path], None], files: Mapping[str, bytes]
) -> None:
    """The new run has the scores in `score_draft` too. The caller must be `claiming` the folder."""
    draft = folder.root / _DRAFT
    save(draft)
    for name, content in files.items():
        with blaming(folder.root / name, draft / name):
            write_bytes(draft / name, content)
    folder.refuse_others(_moves(draft))
    checkpoint.stage(draft / MODEL, folder.root / MODEL)
    move(draft, folder.root / _COMMITTED)
    finish_replacing(folder.root)


def finish_replacing(root: Path) -> None:
    """Moves a committed run into place, if there is one. Each step can be taken again."""
    new = root / _COMMITTED
    if not new.is_dir() or new.is_symlink():
        return
    with FileLock(root / _LOCK):
        if not new.is_dir():
            return
        folder, moves = OutputFolder(root, overwrite=True), _moves(new)
        if checkpoint.is_staged(root / MODEL):
            for path in moves:
                patiently(partial(path.unlink, missing_ok=True))
            _remove_results(folder)
            checkpoint.promote(root / MODEL)
        for path, draft in moves.items():
            folder.move_in(draft, path)
        checkpoint.tidy_up(root / MODEL)
        remove_empty(*(score_draft(root, split) for split in _SPLITS))
        shutil.rmtree(new)


def score_draft(root: Path, split: str) -> Path:
    """Where a split's scores wait until their model is saved."""
    return root / "scores" / f".{split}.part"


def score_files(root: Path) -> list[Path]:
    paths = (path for split in _SPLITS for path in (root / "scores" / split).glob("*.npz"))
    return sorted(path for path in paths if _SCORE_FILE.fullmatch(path.name))


def remove_drafts(root: Path) -> None:
    """Keeps those of a committed run. The caller must have the folder alone."""
    if not (root / _COMMITTED).exists():
        if (root / _DRAFT).exists():
            checkpoint.tidy_up(root / MODEL)
        for draft in (root / _DRAFT, *(score_draft(root, split) for split in _SPLITS)):
            shutil.rmtree(draft, ignore_errors=True)
        remove_empty(*(root / "scores" / split for split in _SPLITS), root / "scores")


def _moves(new: Path) -> dict[Path, Path]:
    """For each place in the run's folder, the file that waits for it."""
    root = new.parent
    scores = {
        root / "scores" / split / draft.name: draft
        for split in _SPLITS
        for draft in sorted(score_draft(root, split).glob("*.npz"))
    }
    return scores | {root / path.name: path for path in sorted(new.iterdir()) if path.is_file()}


def _remove_results(folder: OutputFolder) -> None:
    """An earlier model's must not pass for the new one's."""
    root = folder.root
    kept = folder.remove_ours([*score_files(root), *(root / name for name in RUN_FILES)])
    for place in sorted(root.glob("evaluations/*/")):
        evaluation = OutputFolder(place)
        kept += evaluation.remove_ours(place / name for name in REPORT_FILES)
        evaluation.remove_if_empty()
    remove_empty(root / "evaluations")
    if kept:
        log.warning(
            "These are not of the new model. They are kept, as jcseg did not write them or they "
            f"were changed since: {abridged(kept)}."
        )
