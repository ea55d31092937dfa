import re
from pathlib import Path

import pytest

from jcseg_jax import InputError
from jcseg_jax.config.base import Settings
from jcseg_jax.config.files import _section_type, load_config, load_settings
from jcseg_jax.config.settings import Config, SweepConfig
from tests.helpers import ROOT, save

TEXT = """
output: runs\\a
svm: {tolerance: 1e-3}
calibration:
data:
  root: photos
  encoding: cp1252
  classes: [no, 7, café]
  train: {images: train\\day}
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_config_as_people_type_it(tmp_path, encoding):
    config = load_config(save(tmp_path / "c.yaml", TEXT.replace("\n", "\r\n").encode(encoding)))
    assert config.data.classes == ["no", "7", "café"]
    assert config.svm.tolerance == 0.001
    assert (config.output, config.data.train.images) == (tmp_path / "runs/a", Path("train/day"))


def test_text_of_an_unclear_encoding_is_refused(tmp_path):
    with pytest.raises(InputError, match="Save it as UTF-8"):
        load_config(save(tmp_path / "c.yaml", "небо: sky\n".encode("utf-16-le")))


def test_paths_in_overrides_are_relative_to_the_working_directory(tmp_path):
    config = load_config(save(tmp_path / "c.yaml", TEXT), ["output=#1: b", "regions.scale=50"])
    assert (config.output, config.data.root) == (Path.cwd() / "#1: b", tmp_path / "photos")
    assert config.regions.scale == 50


def test_a_recipe_yields_to_explicit_settings():
    config = load_config({"output": "o", "data": {}, "recipe": "accurate"}, ["features.zoom=1"])
    assert (config.resolved_recipe.backbone, config.features.zoom) == ("dinov2_small", 1)
    for alone in ("model=regions", "features.weights=tuned.pth"):
        config = load_config({"output": "o", "data": {}, "recipe": "accurate"}, [alone])
        assert config.resolved_recipe.backbone == "efficientnet_lite0"


@pytest.mark.parametrize(
    ("overrides", "kind", "zoom", "max_side"),
    [
        ([], "pixels", None, 256),
        (["model=pixels", "recipe=accurate"], "pixels", None, 256),
        (["model=regions"], "regions", 1.5, 512),
        (["model=regions", "recipe=accurate"], "regions", 2, 512),
        (["features.backbone=vgg16"], "regions", 1.5, 512),
        (["supervision=weak", "model=fused"], "fused", None, 256),
    ],
)
def test_the_model_and_its_defaults(overrides, kind, zoom, max_side):
    config = load_config({"output": "o", "data": {}}, overrides)
    assert (config.kind, config.features.zoom, config.regions.max_side) == (kind, zoom, max_side)
    assert load_config(config.model_dump(mode="json")) == config


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["model=fused", "features.backbone=alexnet"], "model=regions"),
        (["pixels.scale=1", "features.zoom=2"], "set only one"),
        (["svm.c=0.1", "svm.regularization=100"], "svm.c takes the place of svm.regularization"),
        (["features={size: 64, zoom: 2}"], "features.size takes the place of features.zoom"),
    ],
)
def test_settings_that_contradict_each_other(overrides, message):
    with pytest.raises(InputError, match=message):
        load_config({"output": "o", "data": {}}, overrides)


def test_an_override_replaces_the_other_way_to_say_it():
    values = {"svm": {"regularization": 10}, "features": {"size": 64}, "model": "regions"}
    config = load_config({"output": "o", "data": {}} | values, ["seed=1"])
    assert (config.features.size, config.features.zoom, config.svm.fixed_c) == (64, None, None)
    config = load_config(config, ["svm.c=0.1", "features.zoom=3"])
    assert (config.features.size, config.features.zoom, config.svm.fixed_c) == (None, 3, 0.1)
    assert load_config(config.model_dump(mode="json")).svm.fixed_c == 0.1  # as a run records it


def test_a_sweep_cannot_vary_what_an_experiment_sets():
    values = {"scores": "s", "output": "o", "experiments": [{}, {"subset": 0.5}]}
    with pytest.raises(InputError, match="subset is set in both"):
        load_settings(SweepConfig, values, ["vary.subset=[0.1, 1]"])


def test_a_weight_for_the_regions_asks_for_them():
    fast = {"output": "o", "data": {}, "recipe": "fast"}
    kinds = [load_config(fast, [f"pixels.region_weight={weight}"]).kind for weight in (0, 1)]
    assert kinds == ["pixels", "fused"]


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("svm.sampels=paper", "svm.sampels: is not a setting. Did you mean 'samples'"),
        ("data.train.image=x", "Did you mean 'images'"),
        ("supervision=week", "Did you mean 'weak'"),
        ("regions.scale=big", r"regions.scale: .*number.*big"),
        ("regions.scale=nan", "regions.scale: .*finite"),
        ("pixels.views=3", "pixels.views: expected 1, 2 or 4"),
        ("svm=paper", "svm: expected indented"),
        ("data.classes=[a, a]", "occur twice"),
        ("data.classes={a: 1, b: [1, 2]}", "occur twice"),
        ("data.classes={a: red}", "colour"),
        ("data.classes=[a", "not valid YAML"),
        ("seed", "KEY=VALUE"),
        *((f"{key}=", f"^{key}: is empty") for key in ("output", "seed", "svm.samples")),
    ],
)
def test_mistakes_name_the_key(override, message):
    with pytest.raises(InputError, match=message):
        load_config({"output": "o", "data": {}}, [override])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("output: a\noutput: b", "line 2.*set twice"),
        ("", "key: value"),
        ("data: {}", "output: is missing"),
        ("output: !!python/name:os.getcwd", "not valid YAML"),
    ],
)
def test_mistakes_name_the_file(tmp_path, text, message):
    with pytest.raises(InputError, match=f"c.yaml.*{message}"):
        load_config(save(tmp_path / "c.yaml", text))


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/**/*.yaml")), ids=lambda path: path.stem)
def test_shipped_configs_load_and_start_with_their_command(path):
    settings = load_settings(SweepConfig if "sweep" in path.stem else Config, path, [])
    assert settings.output.is_relative_to(ROOT / "runs")
    assert f"--config {path.relative_to(ROOT).as_posix()}" in path.read_text()


def test_every_setting_is_documented():
    def keys(kind: type[Settings]):
        for name in kind.model_fields:
            section = _section_type(kind, name)
            yield from keys(section) if section else [name]

    documented = set(re.findall(r"(\w+)`", (ROOT / "docs/configuration.md").read_text()))
    assert set(keys(Config)) - documented == set()
