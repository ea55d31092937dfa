"""What the page is told of a workspace: its classes, its labels and its files to download."""

import os
from collections import Counter
from pathlib import Path
from typing import Any

from jcseg_jax.paint.project import OUTLINED, PREDICTIONS, Project
from jcseg_jax.paint.workspace import Snapshot, Workspace


def status_of(workspace: Workspace, now: Snapshot) -> dict[str, Any]:
    """Only the workspace's thread calls it."""
    state, answered = now.state, workspace.answered()
    painted, shown = {now.values[i] for i in now.painting.painted}, {"value", "name", "colour"}
    counts = Counter(a.value for record in answered.values() for a in record.answers)
    classes = [
        entry.model_dump(include=shown)
        | {"offset": entry.offsets.get(state.source, 0), "painted": entry.value in painted}
        | {"background": entry.value == state.background, "answers": counts[entry.value]}
        | {"unlearned": bool(now.run) and entry.value not in now.model_values}
        for entry in state.active
    ]
    return {
        "revision": now.revision,
        "classes": classes,
        "deleted": [entry.model_dump(include=shown) for entry in state.deleted],
        "changed": sorted(workspace.undecided),
        "labelled": sorted(now.labelled),
        "accepted": sorted(now.accepted),
        "tests": sorted(index for index, record in workspace.records().items() if record.test),
        "answered": sorted(answered),
        "answers": sum(counts[entry.value] for entry in state.active) + counts[0],
        "source": state.source,
        "trained": state.trained and state.trained.run,
        "downloads": list(downloads_in(workspace.project)),
        "has_outlines": any(workspace.outlined_values()),
        "has_model": bool(now.run or now.can_fit),
        "learned": len(now.painting.strokes),
        "recalling": 0 if now.run else len(now.to_recall),
        "importing": len(workspace.importer.waiting),
    }


def downloads_in(project: Project) -> dict[str, Path]:
    """By their names. Of two tables with one name, it is the later."""
    root, trained = project.root, project.state.trained
    tables = "images.csv", "objects.csv"
    paths = [root / place / name for place in (PREDICTIONS, OUTLINED) for name in tables]
    paths += [root / trained.run / "report.html"] if trained else []
    paths = [path for path in paths if path.is_file() and not path.is_symlink()]
    return {path.name: path for path in sorted(paths, key=os.path.getmtime)}
