"""Follows a page of the manual, in the current folder."""

import re
import shlex

from jcseg_jax.cli import main
from tests.helpers import ROOT, save


def blocks(page):
    """Each one's language and text."""
    return re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)


def follow(page, folder):
    """Its configs are checked in `folder`, if given. Returns what its Python code defines."""
    names = {}
    for language, block in blocks(page):
        if language == "yaml" and folder:
            assert main(["check", "--config", str(save(folder / "shown.yaml", block))]) == 0
        elif language == "python":
            exec(block, names)
        for line in block.splitlines() if language == "sh" else ():
            program, *arguments = shlex.split(line, comments=True)
            assert program != "jcseg" or main(arguments) == 0, line
    return names
