import random
from pathlib import Path

import pytest
import yaml

from jcseg_jax.config.data import SplitSettings
from jcseg_jax.config.files import load_config
from jcseg_jax.data.discovery.proposal import Proposal, config_text
from tests.helpers import save

PIECES = [
    *map(chr, [*range(1, 0xB0), 0x200B, 0x2028, 0x2029, 0xDCE9, 0xFEFF, 0xFFFE, 0x1F33F, 0xE0001]),
    *["null", "no", "<<", "---", "...", ": ", " #", "- ", "葉", "x" * 1100],
]


@pytest.mark.parametrize("seed", range(10))
def test_names_and_paths_read_back_as_themselves(tmp_path, seed):
    rng = random.Random(seed)

    def word():
        return "".join(rng.choices(PIECES, k=rng.randint(1, 4)))

    def path():
        # Configs take a backslash for Windows' separator.
        return Path(word().replace("\\", "").strip("/") or "~")

    for _ in range(20):
        names = list(dict.fromkeys(word().strip() or "x" for _ in range(4)))
        codes = [[0], [1, 2, 3], [(4, 5, 6)], [7, (8, 9, 10), 11]]
        data = {
            "classes": rng.choice([names, dict(zip(names, codes, strict=False))]),
            "void": [20, 21, 22],
            "label_suffix": word(),
            "instances": rng.random() < 0.5,
        }
        root, train = "a" / path(), SplitSettings(images=path(), labels=path())
        proposal = Proposal(data | {"root": root, "train": [train]}, [word(), word()])
        text = config_text("run", proposal)
        read = load_config(save(tmp_path / "c.yaml", text)).data
        assert {key: getattr(read, key) for key in data} == data
        assert (read.root, read.train) == (tmp_path / root, train)


def test_a_split_may_have_several_parts():
    parts = [SplitSettings(images="a", labels="b"), SplitSettings(images="c: d")]
    written = yaml.safe_load(config_text("run", Proposal({"train": parts})))
    assert written["data"]["train"] == [{"images": "a", "labels": "b"}, {"images": "c: d"}]
