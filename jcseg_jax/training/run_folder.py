"""Claims the folder that `train` or `evaluate` writes to."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager

from jcseg_jax.errors import InputError
from jcseg_jax.store import checkpoint, runs
from jcseg_jax.store.atomic import drafting
from jcseg_jax.store.outputs import OutputFolder
from jcseg_jax.training.run import Run

DISPUTED_FILE = "disputed.json"


@contextmanager
def claiming(run: Run, *, training: bool) -> Iterator[OutputFolder | None]:
    """The output, checked before any long work and closed to other jobs. Only host 0 gets it."""
    with ExitStack() as stack:
        with run.devices.failing_together():
            folder = _claim(run, training, stack) if run.devices.host == 0 else None
        yield folder


def _claim(run: Run, training: bool, stack: ExitStack) -> OutputFolder:
    config, root = run.config, run.config.output
    stack.enter_context(runs.claiming(root))
    if training and checkpoint.exists(root / runs.MODEL) and not config.overwrite:
        raise InputError(
            f"{root}: already holds a model. Choose another output, or --set overwrite=true."
        )
    folder = OutputFolder(root, overwrite=config.overwrite)
    paths = [root / name for name in (runs.RUN_FILES if training else runs.REPORT_FILES)]
    folder.refuse_others(
        paths + (runs.score_files(root) if training and config.save_scores else [])
    )
    return folder


def replace_report(folder: OutputFolder, files: Mapping[str, bytes]) -> None:
    """All of the old report goes before any of the new one, which is written first, comes in."""
    paths = {folder.root / name: content for name, content in files.items()}
    with ExitStack() as stack:
        drafts = {}
        for path, content in paths.items():
            drafts[path] = stack.enter_context(drafting(path))
            drafts[path].write_bytes(content)
        folder.refuse_others(paths)
        for path in paths:
            path.unlink(missing_ok=True)
        for path, draft in drafts.items():
            folder.move_in(draft, path)
