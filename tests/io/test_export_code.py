"""C, Structured Text and the LinuxCNC component give the force that Python gives."""

import ctypes
import math
import operator
import re
import shutil
import subprocess
from dataclasses import replace

import linuxcnc
import numpy as np
import pytest
import torch
from compiled_follower import CompiledFollower

from gpsnap_torch import Basis, InputError, Schedule, plan_move
from gpsnap_torch.io import export, write_header
from gpsnap_torch.motion.reference import DERIVATIVES

needs_gcc = pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")
FLAGS = "-Wall -Wextra -Werror -std=c99 -pedantic -Wconversion -Wshadow -Wdouble-promotion -O1 -nostdinc -shared -fPIC"
OF_RELEASE_1 = """
void parameters(double *p, double *t) { gpsnap_parameters(p, t); }
void force(double *p, gpsnap_setpoint *r, double *f) { gpsnap_feedforward(p, r, f); }
"""
STEPPING = """
void run(const double *step, const double *x, const gpsnap_setpoint *r, const double *rho, double *force) {
    gpsnap_state state;
    gpsnap_reset(&state, (REAL)step[0]);
    for (int t = 0; t < (int)step[1]; ++t) {
        gpsnap_path path;
        REAL f[GPSNAP_AXES];
        for (int v = 0; v < GPSNAP_VARIABLES; ++v, rho += 3) {
            path.position[v] = rho[0], path.velocity[v] = (REAL)rho[1], path.acceleration[v] = (REAL)rho[2];
        }
        gpsnap_step(&state, x + t * GPSNAP_AXES, r + t, &path, f);
        for (int k = 0; k < GPSNAP_AXES; ++k) *force++ = (double)f[k];
    }
}
"""


def compiled(folder, source, prefix="gpsnap"):
    """The functions of `source`, callable on arrays; the last argument is the result."""
    (folder / "use.c").write_text('#include "ff.h"\n#include "ff.h"\n' + source.replace("gpsnap", prefix))
    subprocess.run(["gcc", *FLAGS.split(), "use.c", "-o", "use.so"], cwd=folder, check=True)
    library = ctypes.CDLL(str(folder / "use.so"))

    def call(name, shape, *inputs):
        arrays = [np.array(part, getattr(part, "dtype", float), order="C") for part in inputs] + [np.zeros(shape)]
        getattr(library, name)(*(array.ctypes.data_as(ctypes.c_void_p) for array in arrays))
        return arrays[-1]

    return call


def stepped(folder, x, move, path, size=1.0, real="double"):
    """The header's force along a move, and the error that it states."""
    r = np.hstack([getattr(move, name) for name in DERIVATIVES[1:]]) / size
    rho = np.stack([getattr(path, name) for name in DERIVATIVES[:3]], -1)
    call = compiled(folder, STEPPING.replace("REAL", real))
    force = call("run", x.shape, [move.sample_time, len(x)], x / size, r.astype(real[0]), rho)
    stated = re.search(r"GPSNAP_MAX_ERROR \{(.*?)\}", (folder / "ff.h").read_text())[1]
    return force, np.array(stated.split(","), float)


def along(axes, start):
    schedule, move = axes
    path = schedule.drive.path(torch.tensor([start, 2.0], dtype=torch.float64), move)
    return (
        move.position.numpy() + np.array([start, -500.0])[: move.position.shape[1]],
        move,
        path,
        schedule.feedforward_along(path, move).numpy(),
    )


@needs_gcc
@pytest.mark.parametrize(
    ("start", "options"),
    [(1000.02, {}), (1000.06, {"single": True}), (999.99, {"unit": "mm", "force_gain": -40.0, "single": True})],
)
def test_the_header_steps_as_python_does_far_from_the_origin_and_beyond_the_travel(two_axes, tmp_path, start, options):
    x, move, path, exact = along(two_axes, start)
    export(two_axes[0], tmp_path / "ff.h", **options)
    size, gain = 1e-3 if "unit" in options else 1.0, options.get("force_gain", 1.0)
    force, stated = stepped(tmp_path, x, move, path, size, "float" if options else "double")
    assert (abs(force - exact / gain) <= stated).all()
    assert (stated < 2e-3 * abs(exact / gain).max(0)).all()
    assert abs(exact[:, 0]).max() == 70
    frozen = two_axes[0].feedforward_along(path, move, form="frozen").numpy()
    assert (abs(frozen - exact).max(0) / abs(gain) > 3 * stated).all()


@needs_gcc
def test_the_dynamic_form_follows_two_variables_that_no_axis_travels_along(tmp_path):
    rho = np.stack(np.meshgrid(*[np.linspace(0, 1, 6)] * 2), -1).reshape(-1, 2)
    move = plan_move(0.5, 2, 10, 200, 1e4, 1e-3)
    snap = 1e-2 * np.sin(2 * rho[:, 0] + rho[:, 1] * (1 + rho[:, 0]))
    schedule = Schedule.fit(rho, snap, basis=Basis(["snap"]), reference=move)
    path = plan_move([0.5, -0.5], 2, 10, 200, 1e4, 1e-3, start=0.0, origin=[0.2, 0.9])
    export(schedule, tmp_path / "ff.h")
    force, stated = stepped(tmp_path, move.position.numpy(), move, path)
    exact, frozen = (schedule.feedforward_along(path, form=form).numpy() for form in ("dynamic", "frozen"))
    assert abs(force - exact).max() <= stated < 0.25 * abs(frozen - exact).max()


def with_every_term(awkward):
    x = np.random.default_rng(0).random((25, 2))
    terms = ["velocity", "snap", "coulomb", "offset", "preview", awkward[0]]
    basis = Basis(terms, axes=awkward[1:], preview=[-2, 3], custom={awkward[0]: lambda move: move.velocity**2})
    move = plan_move([1e-3, -2e-3], 0.1, 1, 50, 5e3, 1e-3, lead_in=0.005, settle=0.005)
    values = np.sin(x @ np.random.default_rng(1).uniform(-2, 2, (2, len(basis.names))))
    values /= basis.signals(move).abs().amax(0).numpy()
    return Schedule.fit(x, values, variables=awkward[:2], basis=basis, reference=move)


@needs_gcc
def test_code_for_the_first_header_matches_python_whatever_the_names(tmp_path, awkward):
    schedule = with_every_term(awkward)
    table = write_header(tmp_path / "ff.h", schedule, 3e-3, prefix="axis_2")
    call, move, basis = compiled(tmp_path, OF_RELEASE_1, "axis_2"), schedule.drive.reference, schedule.drive.basis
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
    with pytest.raises(InputError, match="no preview"):
        export(schedule, tmp_path / "ff.comp")


@needs_gcc
def test_the_header_of_one_position_keeps_the_force_limit(gpsnap, tmp_path):
    gpsnap("init", "a.toml", "--preset", "beam")
    text = (tmp_path / "a.toml").read_text().replace("max_trials = 16", "max_trials = 1")
    (tmp_path / "a.toml").write_text(text + "[safety]\nforce_limit = 0.01\n")
    gpsnap("run", "a.toml", "--out", "run")
    gpsnap("export", "run", "--out", "ff.h")
    call = compiled(tmp_path, OF_RELEASE_1)
    assert call("force", 1, [0.4], [0, 0.01, 0, 0]) == pytest.approx(1.551e-3, rel=1e-3)
    assert [call("force", 1, [0.1], [0, a, 0, 0])[0] for a in (5, -5)] == [0.01, -0.01]


OPERATIONS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "MOD": operator.mod, "AND": operator.and_}
OPERATIONS |= {"<": operator.lt, ">": operator.gt, "<=": operator.le, ">=": operator.ge, "=": operator.eq}
OPERATIONS |= {"OR": operator.or_, "<>": operator.ne, "ABS": abs}
OPERATIONS |= {"/": lambda a, b: a // b if isinstance(a + b, int) else a / b, "LIMIT": lambda *three: sorted(three)[1]}
OPERATIONS |= {"COS": math.cos, "SIN": math.sin, "EXP": math.exp, "MAX": max, "MIN": min, "TRUNC": math.trunc}
OPERATIONS |= {"BOOL_TO_LREAL": float, "DINT_TO_LREAL": float}


class FunctionBlock:
    """Runs blark's tree of a function block. An undeclared name or an index out of range fails."""

    def __init__(self, tree):
        self.body, self.memory = tree.body, {}
        for item in (item for block in tree.declarations for item in block.items):
            ranges = getattr(item.init.spec, "subranges", [])
            for name in (str(declared.variable.name).lower() for declared in item.variables):
                assert not any(key[0] == name for key in self.memory), "names ignore case"
                first = self.value(item.init.value) if item.init.value else 0
                self.memory |= {(name, *at): first for at in np.ndindex(*(self.value(r.stop) + 1 for r in ranges))}

    def __call__(self, **inputs):
        for name, values in inputs.items():
            self.memory |= {(name.lower(), *at): value.item() for at, value in np.ndenumerate(values)}
        self.run(self.body)
        return self["force"]

    def __getitem__(self, name):
        return [value for key, value in self.memory.items() if key[0] == name]

    def key(self, node):
        indices = [self.value(index) for part in getattr(node, "elements", []) for index in part.subscripts]
        key = (str(node.name).lower(), *indices)
        assert key in self.memory
        return key

    def value(self, node):
        match type(node).__name__:
            case "Integer" | "Real" | "Boolean" as kind:
                return {"Integer": int, "Real": float, "Boolean": "TRUE".__eq__}[kind](str(node.value))
            case "ParenthesizedExpression":
                return self.value(node.expr)
            case "UnaryOperation":
                return {"-": operator.neg, "NOT": operator.not_}[node.op](self.value(node.expr))
            case "BinaryOperation":
                return OPERATIONS[node.op](self.value(node.left), self.value(node.right))
            case "FunctionCall":
                return OPERATIONS[str(node.name)](*(self.value(given.value) for given in node.parameters))
        return self.memory[self.key(node)]

    def run(self, block):
        for node in block.statements if block else ():
            match type(node).__name__:
                case "AssignmentStatement":
                    self.memory[self.key(*node.variables)] = self.value(node.expression)
                case "IfStatement":
                    branch = node if self.value(node.if_expression) else node.else_clause
                    self.run(branch and branch.statements)
                case "ForStatement":
                    assert self.value(node.to) > 0, "matiec skips a loop from 0 to 0"
                    for count in range(self.value(node.from_), self.value(node.to) + 1):
                        self.memory[self.key(node.control)] = count
                        self.run(node.statements)
                case "CaseStatement":
                    (chosen,) = (c for c in node.cases if self.value(*c.matches) == self.value(node.expression))
                    self.run(chosen.statements)
                case kind:
                    raise NotImplementedError(kind)


@needs_gcc
def test_structured_text_parses_and_computes_what_the_header_does(short, tmp_path):
    parse = pytest.importorskip("blark.parse")
    x, move, path, exact = along(short, 1000.06)
    for name in ("ff.st", "ff.h"):
        export(short[0], tmp_path / name, tolerance=0.9)
    (tree,) = parse.parse_source_code((tmp_path / "ff.st").read_text(encoding="ascii")).transform().items
    block, (in_c, stated) = FunctionBlock(tree), stepped(tmp_path, x, move, path)
    signals = {"x": x, "pathPosition": path.position.numpy()} | {n: getattr(move, n).numpy() for n in DERIVATIVES[1:]}

    def run(samples):
        return np.array([block(enable=True, **{name: s[t] for name, s in signals.items()}) for t in range(samples)])

    force = run(len(x))
    assert tree.name == "FB_gpsnap"
    assert np.allclose(force, in_c, rtol=0, atol=1e-7)
    assert (abs(force - exact) <= stated).all()
    assert block(enable=False) == [0]
    assert np.array_equal(run(20), force[:20])
    (steady,), fading = block(), [block(enable=False, fadeTime=0.004)[0] for _ in range(4)]
    assert fading == pytest.approx(steady * np.array([0.75, 0.5, 0.25, 0]))
    assert (block(enable=True, jerk=[math.nan]), block["fault"]) == ([0], [True])


@needs_gcc
def test_structured_text_follows_and_adapts_as_the_header_does(tmp_path):
    parse, move = pytest.importorskip("blark.parse"), plan_move(0.2, 0.5, 5, 200, 2e4, 0.01)
    basis = Basis(["velocity", "acceleration", "coulomb", "jerk"])
    schedule = Schedule.fit([0.5], [[20, 10, 8, 1.6e-60]], basis=basis, reference=move)
    for name in ("ff.st", "ff.h"):
        export(schedule, tmp_path / name, adapt=True, delay=4, force_limit=90)
    text = (tmp_path / "ff.st").read_text(encoding="ascii")
    assert "E-60" not in text
    block, x = (
        FunctionBlock(*parse.parse_source_code(text).transform().items),
        0.1 * np.cos(np.arange(260) / 20)[:, None],
    )
    speed, code = np.gradient(x, 0.01, axis=0), CompiledFollower(tmp_path / "ff.h").reset(x[0])
    applied = np.roll(22 * speed + 9 * np.sign(speed) - 250 * x, 5, 0)
    x[200:], x[220] = x[200:] + 1, np.nan
    found = np.array([[block(setpoint=r, applied=u), block["command"]] for r, u in zip(x, applied, strict=True)])
    assert np.allclose(found.swapaxes(0, 1)[::-1], code(x, applied), rtol=0, atol=1e-9)
    assert block["friction"] == [pytest.approx(code["friction"])]
    assert code["friction"] > 1.05
    assert block["fault"] == [True]


@pytest.mark.skipif(not shutil.which("halcompile"), reason="needs LinuxCNC")
def test_the_component_of_two_axes_compiles_whatever_the_names(two_axes, tmp_path):
    files = export(two_axes[0], tmp_path / "my_ff.comp", unit="mm", tolerance=0.5, adapt=True).files
    assert [path.name for path in files] == ["my_ff.comp", "my_ff.h", "my_ff.hal"]
    done = subprocess.run(["halcompile", "--compile", "my_ff.comp"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_a_component_needs_no_sample_time_unless_it_smooths(tmp_path):
    schedule = Schedule.fit([0.0, 1.0], [[1.0, 1e-6], [1.0, 2e-6]], basis=Basis())
    assert export(schedule, tmp_path / "ff.comp").follower.delay == 2


@pytest.mark.slow
def test_linuxcnc_homes_and_switches_without_a_kick_and_follows_ten_times_better(tmp_path):
    if cause := linuxcnc.obstacle():
        pytest.skip(cause)
    before, after = linuxcnc.experiment(tmp_path, seconds=5, exports=["follow"]).values()
    assert after["error"] < before["error"] / 10
    assert after["error"] < 2 * after["predicted"]
    assert after["largest output otherwise"] < 1.1 * before["largest output otherwise"]
    assert after["largest error otherwise"] < 1.1 * before["largest error otherwise"]


@needs_gcc
@pytest.mark.parametrize("custom", [{}, {"position": lambda move: move.velocity}])
def test_a_spring_pulls_from_the_origin_unless_the_term_is_the_users_own(short, tmp_path, custom):
    whole, move = short
    basis = Basis(["position", "acceleration"], custom=custom)
    schedule = Schedule.fit(whole.positions, [[0.02, 3.0]] * 21, variables=whole.variables, basis=basis, reference=move)
    schedule._setup = replace(schedule._setup, drive=replace(schedule.drive, forces=whole.drive.forces))
    content = export(schedule, unit="mm").content
    gains = dict(zip(content["names"], zip(content["values"], content["units"], strict=True), strict=True))
    assert gains.get("position") == (None if custom else (pytest.approx(2e-5, rel=0.05), "N/mm"))
    assert export(schedule, tmp_path / "ff.h", unit="mm").content["units"][0] == ("N" if custom else "N/mm")
    if not custom:
        x, move, path, exact = along((schedule, move), 1000.02)
        call = compiled(tmp_path, STEPPING.replace("REAL", "double"))
        r = np.hstack([1e3 * getattr(move, name) for name in DERIVATIVES[1:]] + [0 * x])
        rho = np.stack([getattr(path, name) for name in DERIVATIVES[:3]], -1)
        assert np.allclose(call("run", x.shape, [1e-3, len(x)], 1e3 * x, r, rho), exact, atol=1e-4)
