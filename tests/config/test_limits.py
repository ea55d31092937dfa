import pytest
import yaml

from jcseg_jax import InputError
from jcseg_jax.cli import main
from jcseg_jax.config.files import check_size, load_config
from tests.helpers import save

START = "output: o\ndata: {}\n"


def nested(levels, uses, first="[x]", form="[{}]"):
    lines = [f"a0: &a0 {first}"]
    for level in range(1, levels + 1):
        lines.append(f"a{level}: &a{level} " + form.format(", ".join([f"*a{level - 1}"] * uses)))
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        (nested(10, 9) + "seed: *a10", "1,000,000 keys and values"),
        (nested(10, 9) + "? *a10\n: 1", "1,000,000 keys and values"),
        (nested(10, 9, "{x: 1}", "{{<<: [{}]}}"), "1,000,000 keys and values"),
        (nested(4, 9, "x" * 10_000), "20,000,000 characters"),
        (nested(40, 1), "32 levels"),
        ("svm: &loop {svm: *loop}", "32 levels"),
    ],
    ids=["lists", "key", "merges", "text", "chain", "loop"],
)
def test_aliases_that_blow_a_config_up_are_refused(tmp_path, capsys, text, limit):
    assert main(["check", "--config", str(save(tmp_path / "c.yaml", START + text))]) == 2
    error = capsys.readouterr().err
    assert "c.yaml: is too large" in error and limit in error


def test_overrides_and_dicts_have_the_same_limit():
    with pytest.raises(InputError, match="--set svm: is too large"):
        load_config({"output": "o", "data": {}}, ["svm=" + nested(10, 9)])
    with pytest.raises(InputError, match="config: is too large"):
        load_config(yaml.safe_load(START + nested(10, 9, "{x: 1}", "{{x: [{}]}}")))


def test_the_limit_counts_each_use_of_an_alias(tmp_path):
    fifteen = "output: o\ndata: {train: &split {images: a}, test: {<<: *split}}\n"
    assert load_config(save(tmp_path / "c.yaml", fifteen)).data.test.images.name == "a"

    def padded_to(values):
        thousands, ones = divmod(values - 15 - 1003, 1000)
        return f"{fifteen}a: &a [{'x, ' * 999}]\nb: [{'*a, ' * thousands}{'x, ' * ones}]"

    check_size(yaml.compose(padded_to(1_000_000)), "c.yaml")
    with pytest.raises(InputError, match="over 1,000,000 keys and values"):
        load_config(save(tmp_path / "c.yaml", padded_to(1_000_001)))


def test_an_override_changes_one_use_of_an_alias(tmp_path):
    path = save(tmp_path / "c.yaml", "output: o\ndata: {train: &split {images: a}, test: *split}")
    data = load_config(path, ["data.test.images=b"]).data
    assert (data.train.images.name, data.test.images.name) == ("a", "b")
