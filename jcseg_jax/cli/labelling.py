"""The commands that help to label images."""

import sys
from contextlib import closing, suppress
from pathlib import Path

from jcseg_jax.cli.arguments import IMAGES, RUN, SET, argument, command, flag, keep_compilations
from jcseg_jax.errors import InputError, on_one_line


@command(
    argument("folder", "FOLDER", "images, with labels or not"),
    argument("--model", "RUN", "start from this model's answers"),
    argument("--port", "N", "by default 8642, or any free one", int),
    flag("--no-browser", "only print the address"),
    argument("--out", "DIR", "for masks and models; FOLDER/jcseg-paint by default"),
    SET,
)
def paint(
    folder: Path,
    model: Path | None,
    port: int | None,
    no_browser: bool,
    out: Path | None,
    overrides: list[str],
) -> None:
    """Label images in the browser, while a model learns from each stroke."""
    import asyncio
    import webbrowser
    from threading import Thread

    from jcseg_jax.paint.opening import paint_folder
    from jcseg_jax.paint.server import Server, listen

    with listen(port) as listener, closing(paint_folder(folder, out, model, overrides)) as painter:
        server, root = Server(painter, listener), painter.workspace.project.root

        def started() -> None:
            print(f"Paint at {server.address}")
            print(f"Each stroke is saved in {root}. Press Ctrl+C to stop.", flush=True)
            if not no_browser:
                Thread(target=webbrowser.open, args=(server.address,), daemon=True).start()

        with suppress(KeyboardInterrupt):
            asyncio.run(server.serve(asyncio.Event(), started))


@command(
    RUN,
    IMAGES,
    argument("--count", "N", "how many; 10 if not set", int, default=10),
    flag("--where", "follow each file with the x and y to paint at, by tabs"),
)
def suggest(model: Path, images: list[Path], count: int, where: bool) -> None:
    """List the unlabelled images that would teach a model most, and where to paint."""
    from jcseg_jax.data.inputs import refuse_failures
    from jcseg_jax.evaluation.suggestions import suggest_files
    from jcseg_jax.model.segmenter import Segmenter

    if count < 1:
        raise InputError(f"--count: expected 1 or more; got {count}.")
    keep_compilations()
    places, failures = suggest_files(Segmenter.load(model), images, count)
    for path, (y, x) in places.items():
        print(on_one_line(path), *((x, y) if where else ()), sep="\t", flush=True)
        if not where:
            print(f"  Paint around x {x}, y {y}.", file=sys.stderr)  # Scripts read the list.
    refuse_failures(failures)
