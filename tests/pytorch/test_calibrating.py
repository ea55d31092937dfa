import re

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from jcseg_jax import calibrate
from tests.helpers import ROOT, network_logits

LOGITS, LABELS = network_logits()


class Stream(IterableDataset):
    def __init__(self, pairs):
        self.pairs = pairs

    def __iter__(self):
        return iter(self.pairs)

    def __len__(self):
        return len(self.pairs)


def test_tensors_with_gradients_in_bfloat16():
    plain = calibrate(LOGITS, LABELS)
    logits = torch.tensor(LOGITS, requires_grad=True).bfloat16().permute(0, 3, 1, 2)
    labels = torch.tensor(LABELS.astype(np.uint8))
    pairs = TensorDataset(logits, labels)
    for given in ((logits, labels), [pairs], [DataLoader(pairs, batch_size=5)], [Stream(pairs)]):
        result = calibrate(*given, channels_first=True, void=255)
        np.testing.assert_array_equal([result.a, result.b], [plain.a, plain.b])
    np.testing.assert_array_equal(result.apply(logits), plain.apply(LOGITS))


@pytest.mark.parametrize("search", [None, "exact"])
def test_the_manuals_lines_fold_a_calibration_into_the_last_layer(search):
    torch.manual_seed(0)
    last, features = torch.nn.Conv2d(4, 4, 1), torch.tensor(LOGITS).permute(0, 3, 1, 2)
    labels = LABELS.repeat(2, axis=1).repeat(2, axis=2)
    calibration = calibrate(last(features), labels, channels_first=True, search=search)
    expected = calibration.apply(last(features), size=labels.shape[1:])

    def network():
        logits = torch.nn.functional.interpolate(last(features), scale_factor=2, mode="bilinear")
        return logits.argmax(dim=1).numpy()

    assert np.mean(network() != expected) > 0.1
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/calibration.md").read_text(), re.S)
    (lines,) = (block for block in blocks if "last.weight" in block)
    exec(lines, {"torch": torch, "last": last, "calibration": calibration})
    assert np.mean(network() != expected) < 1e-3
