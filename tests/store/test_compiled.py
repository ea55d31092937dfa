import os
import subprocess
import sys

import pytest
from jax._src.compilation_cache import compress_executable

from jcseg_jax.runtime.compiler import remove_damaged
from tests.helpers import ROOT, save

SCRIPT = """if True:
    import pathlib, sys, jax
    from jcseg_jax.runtime.compiler import keep_compilations
    keep_compilations(pathlib.Path(sys.argv[1]))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_raise_persistent_cache_errors", True)
    assert jax.jit(jax.lax.neg)(2) == -2
"""


@pytest.mark.slow
def test_a_truncated_entry_is_written_again(tmp_path):
    cache = tmp_path / (os.fsdecode(b"[caf\xe9]") if sys.platform == "linux" else "[cafe]")
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}

    def compile_once():
        subprocess.run([sys.executable, "-c", SCRIPT, cache], check=True, env=environment, cwd=ROOT)

    compile_once()
    (entry,) = cache.glob("compiled/jit_neg-*")
    remove_damaged(entry.parent)
    cut = entry.read_bytes()[:100]
    entry.write_bytes(cut)
    compile_once()
    remove_damaged(entry.parent)
    assert len(entry.read_bytes()) > len(cut)


def test_only_damaged_entries_go_and_whole_ones_are_read_once(tmp_path):
    data = compress_executable(bytes(range(256)))
    whole = save(tmp_path / f"jit_f-{'a' * 64}-cache", data)
    kept = {whole, save(tmp_path / "my-cache", "mine")}
    for length in range(len(data)):
        save(tmp_path / f"jit_f-{length:064x}-cache", data[:length])
    kept.add(tmp_path / ".jcseg-checked")
    remove_damaged(tmp_path)
    assert set(tmp_path.iterdir()) == kept
    # Damage that only a second reading would find.
    status = whole.stat()
    os.utime(save(whole, bytes(len(data))), ns=(status.st_atime_ns, status.st_mtime_ns))
    remove_damaged(tmp_path)
    assert set(tmp_path.iterdir()) == kept
