"""`jcseg sample` and `jcseg estimate`."""

from pathlib import Path
from typing import Any

from jcseg_jax.cli import arguments
from jcseg_jax.cli.arguments import argument, command, flag, keep_compilations
from jcseg_jax.errors import InputError, abridged, counted


@command(
    argument("source", "RUN", "a run's output folder; or else a label map, or a folder of them"),
    argument("images", "IMAGE_OR_FOLDER", "pictures, stacks or maps for the run", nargs="*"),
    argument("--out", "DIR", "for the sample and its points"),
    argument("--count", "N", "of points; by default 300", int, default=300),
    argument("--more", "N", "add points to the sample whose folder stands in place of RUN", int),
    argument("--seed", "N", "another one gives other points", int, default=0),
    argument("--groups", "BY", "also estimate each: folders, files, or a file of polygons", str),
    argument("--field", "COLUMN", "that names the polygons; by default name", str, default="name"),
    arguments.PIXEL_SIZE,
    argument("--classes", "FILE", "the names of the label maps' values"),
    argument("--void", "VALUE", "no data in the label maps", int, nargs="+", default=[]),
    arguments.CALIBRATION,
    flag("--insist", "take images whose values the model would refuse"),
)
def sample(
    source: Path, out: Path | None, count: int, more: int | None, seed: int, **choices: Any
) -> None:
    """Draw random points, from whose answers `estimate` gives areas with error bars."""
    from jcseg_jax.sampling.folder import SampleFolder

    if out and more is None:
        from jcseg_jax.sampling.sources import Population

        keep_compilations()
        folder = SampleFolder.draw(out, Population.of(source, **choices), count, seed)
    elif more is not None and not (out or choices["images"]):
        folder = SampleFolder.extend(source, more)
    else:
        raise InputError("Give --out DIR for a new sample, or only DIR --more N to add to one.")
    files = " or ".join(str(path) for path in folder.files[-2:] if path.exists())
    print(
        f"The sample has {counted(len(folder.sample.drawn), 'point')}. Fill in the column 'answer' "
        f"of {files} with {abridged(folder.facts.classes, 30)}, or ? if you cannot tell. Then run "
        f"`jcseg estimate {folder.root}`."
    )


@command(
    argument("root", "DIR", "the --out of `jcseg sample`, with its answers"),
    argument("--within", "PERCENT", "of a share: the precision wanted", float, default=10),
    argument("--first", "N", "use only the first points", int),
    argument("--new-classes", "NAME", "that only the answers have", str, nargs="+", default=[]),
    arguments.OVERWRITE,
)
def estimate(
    root: Path, within: float, first: int | None, new_classes: list[str], overwrite: bool
) -> None:
    """Estimate areas and accuracy, with error bars, from a sample's answers."""
    from jcseg_jax.sampling.folder import SampleFolder
    from jcseg_jax.sampling.report import Report
    from jcseg_jax.store.outputs import OutputFolder

    folder = SampleFolder.load(root)
    classes = [*dict.fromkeys([*folder.facts.classes, *new_classes])]
    used = folder.sample if first is None else folder.sample.first(first)
    answers = folder.answers(classes, len(used.drawn))
    report = Report(used.estimate(answers, len(classes)), classes, folder.facts.optional)
    summary, files = report.summary(within / 100, folder.facts), report.files(folder)
    output = OutputFolder(root, overwrite=overwrite, advice="Move them, or add --overwrite.")
    output.refuse_others(root / name for name in files)
    for name, content in files.items():
        output.write(root / name, content)
    print(f"{summary}\nWrote {', '.join(files)} to {root}.")
