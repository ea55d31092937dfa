"""Our reader against files that PyTorch writes."""

import os

import pytest
import safetensors.torch
import torch

from jcseg_jax import InputError, load_backbone
from jcseg_jax.backbones.weight_files import read_state_dict
from tests.helpers import save


@pytest.mark.parametrize("form", ["zip", "legacy", "safetensors"])
def test_each_file_form_gives_the_saved_values(tmp_path, form):
    base = torch.arange(24.0).reshape(4, 6)
    state = {"turned": base.T, "part": base[1:3, 2:], "half": base.half(), "count": torch.tensor(3)}
    state["parameter"] = torch.nn.Parameter(base.bfloat16())
    if form == "safetensors":
        copies = {name: tensor.detach().contiguous().clone() for name, tensor in state.items()}
        safetensors.torch.save_file(copies, tmp_path / "w")
    else:
        torch.save(state, tmp_path / "w", _use_new_zipfile_serialization=form == "zip")
    arrays = read_state_dict(tmp_path / "w")
    assert {name: array.astype(float).tolist() for name, array in arrays.items()} == {
        name: tensor.tolist() for name, tensor in state.items()
    }
    save(tmp_path / "cut", (tmp_path / "w").read_bytes()[:-30])
    with pytest.raises(InputError, match="cut: is not a readable"):
        read_state_dict(tmp_path / "cut")


@pytest.mark.parametrize("as_zip", [True, False])
def test_a_foreign_object_is_refused_and_never_built(tmp_path, as_zip):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "built"),)

    torch.save({"x": MakesFolder()}, tmp_path / "w.pth", _use_new_zipfile_serialization=as_zip)
    with pytest.raises(InputError, match=r"Python object .*mkdir"):
        load_backbone("alexnet", tmp_path / "w.pth")
    assert not (tmp_path / "built").exists()
