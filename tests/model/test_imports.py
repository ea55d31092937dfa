"""Using a model or a calibration imports nothing that only making one needs."""

import subprocess
import sys

from tests.helpers import ROOT


def imported_by(program, *arguments):
    command = [sys.executable, "-c", f"import sys\n{program}\nprint(*sys.modules)", *arguments]
    return subprocess.check_output(command, text=True, cwd=ROOT).split()


def test_loading_a_model_imports_no_training_and_nothing_slow():
    program = "from jcseg_jax import Segmenter\nfor run in sys.argv[1:]: Segmenter.load(run)"
    modules = imported_by(program, *ROOT.glob("tests/saved/version_*"))
    assert "jcseg_jax.model.saving" in modules
    unwanted = "jcseg_jax.training", "jcseg_jax.calibration.search", "orbax", "numba", "scipy.sp"
    assert [name for name in modules if name.startswith(unwanted)] == []


def test_applying_a_calibration_to_dense_scores_needs_no_jax():
    program = """if True:
        import numpy as np
        from jcseg_jax import Calibration
        calibration = Calibration.load(sys.argv[1])
        scores = np.zeros((4, 6, len(calibration.a)), np.float32)
        assert calibration.apply(scores).shape == (4, 6)
        assert calibration.apply(scores, size=(8, 12)).shape == (8, 12)
    """
    modules = imported_by(program, ROOT / "tests/saved/version_3")
    assert "jcseg_jax.calibration.calibration" in modules and "jax" not in modules
