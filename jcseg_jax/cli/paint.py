"""`jcseg paint`."""

import argparse
from contextlib import closing, suppress
from pathlib import Path

from jcseg_jax.cli.shared import add_set


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="images, with labels or not")
    parser.add_argument("--model", type=Path, metavar="RUN", help="start from this model's answers")
    parser.add_argument("--port", type=int, metavar="N", help="by default 8642, or any free one")
    parser.add_argument("--no-browser", action="store_true", help="only print the address")
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="for masks and models; FOLDER/jcseg-paint by default",
    )
    add_set(parser)


def run(options: argparse.Namespace) -> None:
    """Label images in the browser, while a model learns from each stroke."""
    import asyncio
    import threading
    import webbrowser

    from jcseg_jax.paint.opening import paint_folder
    from jcseg_jax.paint.server import Server, listen

    with (
        listen(options.port) as listener,
        closing(paint_folder(options.folder, options.out, options.model, options.set)) as painter,
    ):
        server, root = Server(painter, listener), painter.workspace.project.root

        def started() -> None:
            print(f"Paint at {server.address}")
            print(f"Each stroke is saved in {root}. Press Ctrl+C to stop.", flush=True)
            if not options.no_browser:
                threading.Thread(
                    target=webbrowser.open, args=(server.address,), daemon=True
                ).start()

        with suppress(KeyboardInterrupt):
            asyncio.run(server.serve(asyncio.Event(), started))
