import csv
import ctypes
import json
import shutil
import subprocess

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator
from scipy.io import loadmat

from gpsnap_torch import Basis, InputError, Schedule, plan_move
from gpsnap_torch.io import write_header, write_table

AWKWARD = ['*/ #error "x" /*', "=1+1;µ??/\n\\", "int"]
needs_gcc = pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")


def compiled(folder, prefix="gpsnap"):
    """The header's two functions, callable on arrays."""
    (folder / "use.c").write_text(
        '#include "ff.h"\n#include "ff.h"\n'
        f"void parameters(double *p, double *t) {{ {prefix}_parameters(p, t); }}\n"
        f"void force(double *p, {prefix}_setpoint *r, double *f) {{ {prefix}_feedforward(p, r, f); }}\n"
    )
    flags = "-Wall -Wextra -Werror -std=c99 -pedantic -Wconversion -Wshadow -O2 -nostdinc -shared -fPIC"
    subprocess.run(["gcc", *flags.split(), "use.c", "-o", "use.so"], cwd=folder, check=True)
    library = ctypes.CDLL(str(folder / "use.so"))

    def call(name, size, *inputs):
        arrays = [*(np.array(part, dtype=float) for part in inputs), np.zeros(size)]
        getattr(library, name)(*(array.ctypes.data_as(ctypes.c_void_p) for array in arrays))
        return arrays[-1]

    return call


def awkward_schedule():
    x = np.random.default_rng(0).random((25, 2))
    terms = ["velocity", "snap", "coulomb", "offset", "preview", AWKWARD[0]]
    basis = Basis(terms, axes=AWKWARD[1:], preview=[-2, 3], custom={AWKWARD[0]: lambda move: move.velocity**2})
    move = plan_move([1e-3, -2e-3], 0.1, 1, 50, 5e3, 1e-3, lead_in=0.005, settle=0.005)
    values = (
        np.sin(x @ np.random.default_rng(1).uniform(-2, 2, (2, len(basis.names))))
        / basis.signals(move).abs().amax(0).numpy()
    )
    return Schedule.fit(x, values, variables=AWKWARD[:2], basis=basis, reference=move)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
def test_a_table_keeps_its_stated_error_and_is_not_much_larger_than_needed(beam, tmp_path, tolerance):
    schedule, rho = beam[0].schedule(), np.linspace(0.01, 0.49, 5003)
    write_table(tmp_path / "t.json", schedule, tolerance)
    table, exact = json.loads((tmp_path / "t.json").read_text()), schedule.predict(rho).mean.numpy()
    used = abs(RegularGridInterpolator(table["grid"], np.array(table["values"]))(rho) - exact) / table["max_error"]
    assert 0.3 < used.max() <= 1
    assert table["max_error"] == pytest.approx(tolerance * np.ptp(exact, axis=0), rel=0.02)


def test_the_three_formats_hold_the_same_and_names_stay_text(tmp_path):
    schedule = awkward_schedule()
    table, *_ = (write_table(tmp_path / f"t.{suffix}", schedule, 1e-2) for suffix in ("json", "CSV", "mat"))
    with (tmp_path / "t.CSV").open(encoding="utf-8-sig", newline="") as file:
        headings, *rows = csv.reader(file)
    rows, matlab = np.array(rows, dtype=float), loadmat(tmp_path / "t.mat", simplify_cells=True)
    assert headings[:2] == [AWKWARD[0], "'" + AWKWARD[1]]
    assert np.allclose(rows[:, 2:], schedule.predict(rows[:, :2]).mean, rtol=1e-9, atol=1e-12)
    assert np.array_equal(matlab["values"], table.values)
    assert np.array_equal(matlab["grid"][1], table.grid[1])
    assert matlab["variables"].tolist() == AWKWARD[:2]


@needs_gcc
def test_the_header_matches_python_whatever_the_names(tmp_path):
    schedule = awkward_schedule()
    table, call = write_header(tmp_path / "ff.h", schedule, prefix="axis_2"), compiled(tmp_path, "axis_2")
    move, basis = schedule.drive.reference, schedule.drive.basis
    v, a, j, s = (signal.numpy() for signal in (move.velocity, move.acceleration, move.jerk, move.snap))
    setpoints = np.hstack([v, a, j, s, np.roll(s, 2, 0), np.roll(s, -3, 0), v**2])
    low, high = schedule.positions.numpy().min(0), schedule.positions.numpy().max(0)
    for position in [*np.random.default_rng(2).uniform(-0.2, 1.2, (30, 2)), low, high]:
        inside = position.clip(low, high)
        miss = call("parameters", len(basis.names), position) - schedule.predict(inside).mean.numpy()
        assert (abs(miss) <= table.max_error).all()
        force = np.array([call("force", 2, position, setpoint) for setpoint in setpoints])
        assert (
            abs(force - schedule.feedforward(inside).numpy()) <= basis.to_dense(move).abs().numpy() @ table.max_error
        ).all()
    assert np.array_equal(call("parameters", 24, [np.nan, -np.inf]), call("parameters", 24, low))


@needs_gcc
def test_the_header_of_one_position_keeps_the_force_limit(gpsnap, tmp_path):
    gpsnap("init", "a.toml", "--preset", "beam")
    text = (tmp_path / "a.toml").read_text().replace("max_trials = 16", "max_trials = 1")
    (tmp_path / "a.toml").write_text(text + "[safety]\nforce_limit = 0.01\n")
    gpsnap("run", "a.toml", "--out", "run")
    gpsnap("export", "run", "--out", "ff.h")
    call = compiled(tmp_path)
    assert call("force", 1, [0.4], [0, 0.01, 0, 0]) == pytest.approx(1.551e-3, rel=1e-3)
    assert [call("force", 1, [0.1], [0, a, 0, 0])[0] for a in (5, -5)] == [0.01, -0.01]


def test_requests_that_cannot_be_met(gantry, tmp_path):
    schedule = gantry[0].schedule()
    for request, message in [
        (lambda: write_table(tmp_path / "t.csv", schedule, 1e-9), "1,000,000 points"),
        (lambda: write_table(tmp_path / "t.csv", schedule, 0), "between 0 and 1"),
        (lambda: write_table(tmp_path / "t.xlsx", schedule), "ends in .csv"),
        (lambda: write_header(tmp_path / "t.h", schedule, prefix="a;b"), "prefix"),
    ]:
        with pytest.raises(InputError, match=message):
            request()
    assert not list(tmp_path.iterdir())
