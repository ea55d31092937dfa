"""`jcseg cache`."""

from collections import Counter
from pathlib import Path

from jcseg_jax.cli.arguments import SET, argument, command, flag


@command(
    flag("--clear", "delete all that no job is using"),
    argument("--config", "FILE", "YAML that names the cache"),
    SET,
)
def cache(clear: bool, config: Path | None, overrides: list[str]) -> None:
    """Show where the cache is and what it holds, or clear it."""
    from jcseg_jax.config.files import load_config
    from jcseg_jax.store.eviction import GB, inventory, job_starts, trim

    settings = load_config(config or {"output": ".", "data": {}}, overrides)
    root = settings.cache_root
    print(f"Cache: {root}")
    if clear:
        print(f"Deleted {_amount(sum(item.size for item in trim(root, 0)))}")
    sizes = Counter[str]()
    for item in inventory(root):
        sizes[item.kind] += item.size
    for kind, size in sizes.most_common():
        print(f"  {kind:<14}{_amount(size):>10}")
    limit = _amount(settings.cache_gb * GB)
    print(f"Holds {_amount(sizes.total())}; the limit (cache_gb) is {limit}")
    if jobs := len(job_starts(root)):
        print(f"Running jobs: {jobs}. What they have used is kept.")


def _amount(size: float) -> str:
    for unit, name in ((1e9, "GB"), (1e6, "MB"), (1e3, "kB")):
        if size >= unit:
            return f"{size / unit:.1f} {name}"
    return f"{size:.0f} B"
