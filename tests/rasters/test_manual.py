"""The commands, configs and code of the pages on maps and on microscopy."""

import pytest
import tifffile

from jcseg_jax.cli import main
from tests.manual import follow
from tests.rasters.scenes import patches, samples_of, told_by_band, write_map, write_shapes
from tests.rasters.test_stacks import GREY, STROKES, write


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
