"""Measures volumes and slides, and rewrites docs/results/volumes.md.

python -m benchmarks.pages.volumes DATA      # DATA holds hearts/ and neurons/

Nothing else should be running.
"""

from benchmarks.pages.writing import start_page, write_page
from benchmarks.races import slide, volume

HEARTS = {
    "alone": ["pixels.depth=false"],
    "neighbours": ["pixels.cleaning=false"],
    "default": [],
    "masks": ["data.train.labels=train/masks"],
}
MEGAVOXELS, MEGAPIXELS = 1000, 2000


def main() -> None:
    runs, rows = start_page("volumes", __doc__)
    hearts = {
        name: rows.get(f"hearts_{name}", runs.train_cold, f"hearts_{name}", "hearts", *settings)
        for name, settings in HEARTS.items()
    }
    race = "neurons", "races.rasters", "neurons", runs.data, runs.folder
    write_page(
        rows,
        hearts=hearts,
        neurons=rows.get("neurons", runs.result, *race),
        slide=rows.get("slide", slide.race, MEGAPIXELS, runs.folder),
        volume=rows.get("volume", volume.race, MEGAVOXELS, runs.folder),
    )


if __name__ == "__main__":
    main()
