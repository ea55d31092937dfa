"""Measures exports, counts and disputes, and rewrites docs/results/shipping.md and docs/count.png.

python -m benchmarks.pages.shipping DATA      # DATA holds camvid/ and nuclei/

Nothing else should be running.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from scipy import ndimage

from benchmarks.pages.writing import start_page, write_page
from benchmarks.runs import ROOT, Runs, measure

SHIFT, PICTURE = 15, 11


def spoil(source: Path, folder: Path) -> list[str]:
    """Copies CamVid's training masks, of which five are shifted and five given to another image."""
    files, random = sorted(source.iterdir()), np.random.default_rng(7)
    masks, chosen = [np.array(Image.open(one)) for one in files], random.permutation(len(files))
    for index, other in zip(chosen[:5], chosen[10:], strict=False):
        masks[index] = masks[other]
    for index, angle in zip(chosen[5:10], random.uniform(0, 2 * np.pi, 5), strict=True):
        step = SHIFT * np.array([np.sin(angle), np.cos(angle)])
        masks[index] = ndimage.shift(masks[index], step.round(), order=0, mode="nearest")
    folder.mkdir(parents=True, exist_ok=True)
    for file, mask in zip(files, masks, strict=True):
        Image.fromarray(mask).save(folder / file.name)
    return [files[index].stem for index in chosen[:10]]


def counted(runs: Runs) -> dict[str, Any]:
    """It also draws the picture."""
    nuclei, run, out = runs.data / "nuclei", runs.folder / "nuclei", runs.folder / "counted"
    runs.train("nuclei", "nuclei")
    photo = sorted((nuclei / "test/images").iterdir())[PICTURE]
    measure("-m", "jcseg_jax", "predict", run, photo, "--out", out, "--split")
    Image.open(out / "overlays" / photo.name).quantize(128).save(ROOT / "docs" / "count.png")
    return runs.result("counting", "races.counting", run, nuclei)


def train_on_spoiled(runs: Runs, recipe: str) -> list[str]:
    """The names of the spoiled masks. They do not matter to the races, so one model serves all."""
    masks = runs.folder / "spoiled"
    spoiled = spoil(runs.data / "camvid" / "trainannot", masks)
    runs.train(recipe, "camvid", f"recipe={recipe}", f"data.train.labels={masks}")
    return spoiled


def disputed(runs: Runs) -> list[int]:
    """The places of the spoiled masks in the report's list."""
    spoiled = train_on_spoiled(runs, "default")
    listed = json.loads((runs.folder / "default" / "disputed.json").read_text())
    return [at for at, name in enumerate(listed, 1) if Path(name).stem in spoiled]


def exported(runs: Runs, recipe: str) -> dict[str, Any]:
    train_on_spoiled(runs, recipe)
    return runs.race_on_a_frame("exported", recipe)


def main() -> None:
    runs, rows = start_page("shipping", __doc__)
    write_page(
        rows,
        counts=rows.get("counting", counted, runs),
        places=rows.get("disputed", disputed, runs),
        exports={
            own: rows.get(f"{own}_export", exported, runs, own) for own in ("fast", "default")
        },
        shift=SHIFT,
    )


if __name__ == "__main__":
    main()
