"""The commands, configs and code of the pages on maps and on microscopy."""

import re
import shlex

import pytest
import tifffile

from jcseg_jax.cli import main
from tests.helpers import ROOT, save
from tests.rasters.scenes import patches, samples_of, told_by_band, write_map, write_shapes
from tests.rasters.test_stacks import GREY, STROKES, write


def follow(page, folder):
    text = (ROOT / "docs" / page).read_text()
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.S):
        if language == "yaml":
            assert main(["check", "--config", str(save(folder / "shown.yaml", block))]) == 0
        elif language == "python":
            exec(block, {})
        for line in block.splitlines() if language == "sh" else ():
            assert main(shlex.split(line)[1:]) == 0, line


@pytest.mark.slow
def test_maps(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_map(tmp_path / "fields" / "scene.tif", told_by_band(patches(0)))
    write_shapes(tmp_path / "fields" / "polygons.geojson", samples_of(patches(0)))
    follow("maps.md", tmp_path / "fields")
    assert (tmp_path / "map/scene.tif").exists() and (tmp_path / "polygons/scene.geojson").exists()
    assert main(["evaluate", "fields/run", "--config", "fields/jcseg.yaml"]) == 0


@pytest.mark.slow
def test_microscopy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "cells" / "stack.tif", GREY), write(tmp_path / "cells" / "labels.tif", STROKES)
    follow("microscopy.md", tmp_path / "cells")
    assert tifffile.imread(tmp_path / "labelled" / "stack.tif").shape == GREY.shape
    assert main(["evaluate", "cells/run", "--config", "cells/jcseg.yaml"]) == 0
