"""Measures exports, counts and disputes, and rewrites docs/results/shipping.md and docs/count.png.

python -m benchmarks.pages.shipping DATA      # DATA holds camvid/ and nuclei/

Nothing else should be running. Finished runs are kept, so an interrupted job carries on.
"""

import json
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

from benchmarks.pages.writing import write_page
from benchmarks.runs import ROOT, Runs, command_line, measure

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


def main() -> None:
    parser = command_line("shipping", __doc__)
    parser.add_argument("--train-only", action="store_true", help="stop before the timed part")
    options = parser.parse_args()
    runs, camvid, nuclei = (
        Runs(options.data, options.runs),
        *map(options.data.joinpath, ("camvid", "nuclei")),
    )
    spoiled = spoil(camvid / "trainannot", runs.folder / "spoiled")
    runs.train("nuclei", "nuclei")
    counts = runs.result("counting", "races.counting", runs.folder / "nuclei", nuclei)
    runs.train("fast", "camvid", "recipe=fast")
    runs.train("default", "camvid", f"data.train.labels={runs.folder / 'spoiled'}")
    listed = json.loads((runs.folder / "default" / "disputed.json").read_text())
    places = [at for at, name in enumerate(listed, 1) if Path(name).stem in spoiled]
    photo, out = sorted((nuclei / "test/images").iterdir())[PICTURE], runs.folder / "counted"
    measure("-m", "jcseg_jax", "predict", runs.folder / "nuclei", photo, "--out", out, "--split")
    Image.open(out / "overlays" / photo.name).quantize(128).save(ROOT / "docs" / "count.png")
    if options.train_only:
        return
    frame = min((camvid / "test").iterdir())
    exports = {
        name: runs.result(f"{name}_export", "races.exported", runs.folder / name, frame)
        for name in ("fast", "default")
    }
    write_page("shipping", exports=exports, counts=counts, places=places, shift=SHIFT)


if __name__ == "__main__":
    main()
