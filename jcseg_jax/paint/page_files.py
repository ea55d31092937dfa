"""The page, as the server and the notebook's widget get it."""

from importlib.resources import files


def page_files() -> dict[str, str]:
    """The page's own files, which are all that the painter serves by name."""
    entries = (files("jcseg_jax.paint") / "page").iterdir()
    wanted = (entry for entry in entries if entry.name.endswith((".html", ".js", ".css")))
    return {entry.name: entry.read_text("utf-8") for entry in wanted}
