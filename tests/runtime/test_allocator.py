from threading import Event

import pytest

from jcseg_jax.runtime import allocator


@pytest.mark.parametrize("in_a_command", [False, True])
def test_huge_buffers_are_kept_for_a_while_and_only_by_commands(monkeypatch, in_a_command):
    limits, reusing = [], Event()
    monkeypatch.setattr(allocator, "_keep", limits.append)
    monkeypatch.setattr(allocator, "_REUSING", reusing)
    if in_a_command:
        reusing.set()
    with pytest.raises(KeyboardInterrupt), allocator.reusing_huge_buffers():
        raise KeyboardInterrupt
    assert limits == [allocator._MOST_BYTES, allocator._KEPT_BYTES] * in_a_command
