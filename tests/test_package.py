import ast
import json
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import paper
import pytest

import gpsnap_torch

ROOT = Path(__file__).parents[1]
LAYERS = """errors axes limits compiled logs files config tensors systems motion plants merit terms gp schedule
identification learning campaign simulation study io cli __main__"""
# The values that van Haren et al. (2022) plot.
SCALARS = {
    "first_trial_error": 6.696e-4,
    "converged_error": 1.818e-5,
    "converged_error_acceleration_only": 4.053e-5,
    "mass": 0.15505,
    "snap": 2.860e-5,
}
BARS = {
    "fixed_snap": ([20.51, 11.01, 18.18, 11.02, 20.32], 0.03),
    "gp_snap": ([8.909, 9.285, 18.18, 9.575, 8.882], [0.15, 0.05, 0.05, 0.05, 0.15]),
    "acceleration_only": ([9.385, 25.71, 42.93, 26.58, 9.485], [0.15, 0.05, 0.05, 0.05, 0.15]),
}


def test_imports_flow_one_way():
    order = LAYERS.split()
    for path in (ROOT / "gpsnap_torch").rglob("*.py"):
        layer = path.relative_to(ROOT / "gpsnap_torch").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if layer != "__init__" and isinstance(node, ast.ImportFrom) and node.module.startswith("gpsnap_torch"):
                used = node.module.split(".")[1] if "." in node.module else "cli"
                assert order.index(used) <= order.index(layer), f"{path} imports {node.module}"


def test_importing_changes_no_default_and_warns_of_nothing():
    check = "import torch, warnings; s = torch.get_rng_state(); warnings.filterwarnings('error', '.*jit.script'); "
    check += "from gpsnap_torch import *; assert [f[0] for f in warnings.filters if 'script' in str(f)] == ['error']; "
    check += "assert torch.get_default_dtype() == torch.float32 and torch.equal(s, torch.get_rng_state())"
    done = subprocess.run([sys.executable, "-c", check], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_the_version_is_the_same_everywhere():
    assert tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"] == gpsnap_torch.__version__
    assert f"\nversion: {gpsnap_torch.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_the_paper_is_reproduced(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["paper.py", "--out", str(tmp_path)])
    paper.main()
    results = json.loads((tmp_path / "results.json").read_text())
    assert set(results) == {*SCALARS, *BARS, "test_positions"}
    assert {name: results[name] for name in SCALARS} == pytest.approx(SCALARS, rel=0.03)
    for name, (micrometres, tolerance) in BARS.items():
        assert (abs(1e6 * np.array(results[name]) / micrometres - 1) < tolerance).all()
    assert len(list(tmp_path.glob("*.png"))) == 6
