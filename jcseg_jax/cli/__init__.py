"""The `jcseg` command. Each subcommand imports what it needs, so `--help` is instant."""

import io
import logging
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from jcseg_jax.cli.arguments import parser
from jcseg_jax.errors import InputError, on_one_line
from jcseg_jax.runtime.allocator import collect_seldom, reuse_large_buffers

# Their commands register themselves, in the order that `--help` shows.
for _module in ("labelling", "training", "predict", "sampling", "export", "calibrating", "cache"):
    import_module(f"{__name__}.{_module}")
_BAD_INPUT = 2


def main(arguments: Sequence[str] | None = None) -> int:
    options = vars(parser.parse_args(arguments))
    run = options.pop("run")
    _show_log()
    _hide_echoes()
    reuse_large_buffers()
    if arguments is None and run.__name__ == "predict":
        collect_seldom()
    try:
        run(**options)
    except InputError as error:
        print(_escaped(f"error: {error}"), file=sys.stderr)
        return _BAD_INPUT
    except OSError as error:
        place = f"{on_one_line(error.filename)}: " if error.filename else ""
        fix = "Check the path, its permissions and the free space, then run the command again."
        print(f"error: {place}{error.strerror or error}. {fix}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        print("Interrupted. Finished work is cached: run the command again.", file=sys.stderr)
        return 130
    return 0


def _escaped(message: str) -> str:
    return "\n".join(map(on_one_line, message.split("\n")))


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return _escaped(super().format(record))


def _show_log() -> None:
    """Results go to standard output, and warnings to standard error."""
    results, notes = logging.StreamHandler(sys.stdout), logging.StreamHandler(sys.stderr)
    results.addFilter(lambda record: record.levelno < logging.WARNING)
    notes.setLevel(logging.WARNING)
    results.setFormatter(_Formatter())
    notes.setFormatter(_Formatter("note: %(message)s"))
    log = logging.getLogger("jcseg")
    log.handlers, log.propagate = [results, notes], False
    log.setLevel(logging.INFO)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A class or file name must not stop a run on a console that cannot show it.
        sys.stdout.reconfigure(errors="backslashreplace")


def _hide_echoes() -> None:
    """What libraries say of a full or read-only disk, beside the one error that matters."""
    # Their own caches only save time.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    if sys.unraisablehook is sys.__unraisablehook__:
        sys.unraisablehook = _show_unraisable


def _show_unraisable(report: "sys.UnraisableHookArgs") -> None:
    # After one write has failed, each other one reports to the loop that Orbax has closed.
    if str(report.exc_value) != "Event loop is closed":
        sys.__unraisablehook__(report)
