"""Simulates clicks and boxes on objects, and rewrites docs/results/outlines.md.

python -m benchmarks.pages.outlines DATA

DATA holds camvid/, aerial/ and nuclei/.
"""

import os
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.machine import fastest_in_turns
from benchmarks.outlines import SETS, SMALLEST, innermost, ious, prompted, scenes
from benchmarks.pages.writing import require_all, start_page, write_page
from benchmarks.peers.sam import Reference
from jcseg_jax import Session
from jcseg_jax.backbones.sam.outliner import SOURCE, Outliner, Prompt, View
from jcseg_jax.runtime.allocator import reuse_large_buffers
from jcseg_jax.runtime.compiler import multiplies_bfloat16

IMAGES, OBJECTS = 8, 10


def accuracy(data: Path, name: str) -> dict[str, list[list[float]]]:
    """For each prompt and object: the IoU of our best and first outline, and of the peer's."""
    peer = Reference(SOURCE.fetch(), torch.bfloat16 if multiplies_bfloat16() else torch.float32)
    chosen, overlaps = list(scenes(data, name, IMAGES)), dict[str, list[list[float]]]()
    session = Session([scene.image for scene in chosen], [], recipe="fast")
    for index, scene in enumerate(chosen):
        peer.encode(scene.image)
        for number in scene.objects[:OBJECTS]:
            truth = scene.numbers == number
            trials = prompted(partial(_outlined, session, index), truth)
            for kind, (prompt, masks) in trials.items():
                ours, theirs = ious(masks, truth), ious(peer.masks(prompt), truth)
                overlaps.setdefault(kind, []).append([max(ours), ours[0], max(theirs), theirs[0]])
    return overlaps


def as_in_painter(data: Path, name: str) -> dict[str, list[list[float]]]:
    """With the whole image in view. For each prompt and object: the best and the first IoU."""
    outliner, overlaps = Outliner.load(), dict[str, list[list[float]]]()

    def correcting(view: View, truth: np.ndarray, chosen: list[np.ndarray], prompt: Prompt) -> Any:
        earlier = chosen[-1] if len(prompt.clicks) > 1 else None
        masks = (outlines := outliner.outline(view, prompt._replace(earlier=earlier))).masks()
        chosen.append(outlines.coarse[np.argmax(ious(masks, truth))])
        return masks

    for scene in scenes(data, name, IMAGES):
        view = outliner.encode(scene.image)
        for number in scene.objects[:OBJECTS]:
            truth = scene.numbers == number
            for kind, (_, masks) in prompted(partial(correcting, view, truth, []), truth).items():
                overlaps.setdefault(kind, []).append([max(ours := ious(masks, truth)), ours[0]])
    return overlaps


def averaged(sets: dict[str, Any]) -> dict[str, Any]:
    """Each set's count of objects and their mean IoUs, and then the mean of the sets."""
    means = {
        name: {kind: np.mean(overlaps, axis=0) for kind, overlaps in kinds.items()}
        for name, kinds in sets.items()
    }
    mean = {kind: np.mean([row[kind] for row in means.values()], axis=0) for kind in means[SETS[0]]}
    return {name: means[name] | {"count": len(sets[name]["box"])} for name in sets} | {"mean": mean}


def _outlined(session: Session, index: int, prompt: Prompt) -> Any:
    return session.outline(index, prompt.inside, prompt.outside, prompt.box)


def speed(data: Path) -> dict[str, list[float]]:
    """Seconds for a CamVid frame: ours, and PyTorch's in float32 and in bfloat16."""
    scene, outliner = next(scenes(data, "camvid", 1)), Outliner.load()
    peers = [Reference(SOURCE.fetch(), dtype) for dtype in (torch.float32, torch.bfloat16)]
    encodings = [partial(model.encode, scene.image) for model in (outliner, *peers)]
    prompt = Prompt([innermost(scene.numbers == scene.objects[0])[1]])
    session = Session([scene.image], [], recipe="fast")
    clicks = [partial(_outlined, session, 0, prompt), *(partial(p.masks, prompt) for p in peers)]
    return {"encoding": fastest_in_turns(*encodings), "click": fastest_in_turns(*clicks, rounds=20)}


def main() -> None:
    reuse_large_buffers()
    runs, rows = start_page("outlines", __doc__)
    sets = {name: rows.get(name, accuracy, runs.data, name) for name in SETS}
    views = {name: rows.get(f"{name}_in_view", as_in_painter, runs.data, name) for name in SETS}
    largest = max((runs.data / "aerial/test/images").iterdir(), key=os.path.getsize)
    painter = rows.get("speed_painter", runs.result, "painter", "races.object_tool", largest)
    seconds = rows.get("speed", speed, runs.data)
    require_all(rows)
    sizes = {"images": IMAGES, "objects": OBJECTS, "smallest": SMALLEST}
    tables = {"sets": averaged(sets), "views": averaged(views)}
    write_page(rows, **tables, seconds=seconds, painter=painter, **sizes)


if __name__ == "__main__":
    main()
