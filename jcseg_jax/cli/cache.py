"""`jcseg cache`."""

import argparse
from collections import Counter
from pathlib import Path

from jcseg_jax.cli.shared import add_set


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--clear", action="store_true", help="delete all that no job is using")
    parser.add_argument("--config", type=Path, metavar="FILE", help="YAML that names the cache")
    add_set(parser)


def run(options: argparse.Namespace) -> None:
    """Show where the cache is and what it holds, or clear it."""
    from jcseg_jax.config.files import load_config
    from jcseg_jax.store.cache import default_directory
    from jcseg_jax.store.eviction import GB, inventory, job_starts, trim

    config = load_config(options.config or {"output": ".", "data": {}}, options.set)
    root = config.cache or default_directory()
    print(f"Cache: {root}")
    if options.clear:
        print(f"Deleted {_amount(sum(item.size for item in trim(root, 0)))}")
    sizes = Counter[str]()
    for item in inventory(root):
        sizes[item.kind] += item.size
    for kind, size in sizes.most_common():
        print(f"  {kind:<14}{_amount(size):>10}")
    print(
        f"Holds {_amount(sizes.total())}; the limit (cache_gb) is {_amount(config.cache_gb * GB)}"
    )
    if jobs := len(job_starts(root)):
        print(f"Running jobs: {jobs}. What they have used is kept.")


def _amount(size: float) -> str:
    for unit, name in ((1e9, "GB"), (1e6, "MB"), (1e3, "kB")):
        if size >= unit:
            return f"{size / unit:.1f} {name}"
    return f"{size:.0f} B"
