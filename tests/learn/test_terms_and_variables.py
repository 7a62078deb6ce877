"""Logs whose force follows from a formula, so that every coefficient is known."""

import json

import gpytorch
import numpy as np
import pytest
import torch

from gpsnap_torch import InputError, Schedule, learn
from gpsnap_torch.io import export
from gpsnap_torch.terms import Term

TIME = np.arange(4000) * 1e-3
X = 0.1 * np.sin(2 * TIME) + 0.01 * np.sin(11 * TIME) + 1e-3 * np.sin(37 * TIME)
V = np.gradient(X, TIME)
A = np.gradient(V, TIME)


class Drag(Term):
    def signals(self, move, axis):
        return (move.velocity * move.velocity.abs()).T[[axis]]


def log(force, **further):
    noise = 0.02 * np.random.default_rng(0).standard_normal(len(TIME))
    return {"time": TIME, "position": X, "force": force + noise} | further


def at(schedule, name, *point):
    return schedule.predict([point]).mean[0, schedule.names.index(name)].item()


def test_a_spring_is_called_by_its_name():
    tuning = learn(log(12 * A + 30 * V + 400 * X + 5 + 3 * np.sin(2 * np.pi * X / 0.024)))
    assert [tuning.gains[term] for term in ("position", "offset")] == pytest.approx([400, 5], rel=0.01)
    assert at(tuning.schedule, "position", 0.0) == pytest.approx(400, rel=0.01) and "position" in tuning.terms


def test_a_knock_that_cogging_hides_from_the_rigid_model():
    blow = 25 * np.exp(-(((TIME - 1.5) / 0.005) ** 2))
    tuning = learn(log(12 * A + 30 * V + 12 * np.sin(2 * np.pi * X / 0.024) + blow))
    ((_, start, end),) = map(dict.values, tuning.excluded)
    assert 1.4 < start < 1.495 and 1.505 < end < 1.6 and tuning.gains["velocity"] == pytest.approx(30, rel=0.01)


def test_negative_drag_is_a_warning_and_no_result():
    tuning = learn(log(12 * A - 10 * V))
    assert tuning.gains["velocity"] == 0 == at(tuning.schedule, "velocity", 0.0) and tuning.uncertainty["velocity"] > 9
    assert any("viscous friction of the axis comes out negative" in warning for warning in tuning.warnings)


def test_a_payload_that_differs_between_logs():
    logs = [log((12 + load) * A + 30 * V, payload=load + 0 * X) for load in (0.0, 6.0, 3.0)]
    schedule = learn(logs, variables="payload").schedule
    masses = [at(schedule, "acceleration", 0.0, load) for load in (0.0, 1.5, 6.0)]
    assert masses == pytest.approx([12, 13.5, 18], rel=0.03)
    with pytest.raises(InputError, match="'payload' never changes"):
        learn(logs[0], variables="payload")


def test_another_axis_and_a_payload_that_is_picked_up():
    other, load = 0.2 * np.sin(4.7 * TIME), 4.0 * (np.sin(2 * TIME + 1) * np.sin(3 * TIME) > 0)
    tuning = learn(log((12 + load + 10 * other) * A + 30 * V, y=other, load=load), variables="y,load")
    masses = [at(tuning.schedule, "acceleration", 0.0, *point) for point in [(-0.1, 0.0), (0.1, 4.0)]]
    assert masses == pytest.approx([11, 17], rel=0.03) and not tuning.excluded


def test_a_temperature_reaches_the_report_the_file_and_the_export(bench, gpsnap, tmp_path):
    warm = 20 + 5 * TIME
    path = bench.save(log(12 * A + (70 - warm) * V, warmth=warm), ".csv")
    found = json.loads(gpsnap("learn", path, "--out", "out", "--variable", "warmth", "--json"))
    assert found["uncertainty"].keys() == found["gains"].keys()
    assert at(Schedule.load(tmp_path / "out/schedule.json"), "velocity", 0.0, 25.0) == pytest.approx(45, rel=0.03)
    assert "warmth" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    gpsnap("export", "out", "--out", "ff.h")
    assert "warmth" in (tmp_path / "ff.h").read_text(encoding="utf-8")


def test_a_term_and_a_kernel_of_the_user(tmp_path):
    own = {"terms": {"drag": Drag(), "cubic": lambda move: move.acceleration**3}}
    own["kernel"] = gpytorch.kernels.MaternKernel(1.5)
    tuning = learn(log(12 * A + 30 * V + 80 * V * np.abs(V) + 0.2 * A**3), device=torch.device("cpu"), **own)
    tuning.schedule.save(tmp_path / "schedule.json")
    schedule = Schedule.load(tmp_path / "schedule.json", **own)
    assert {"drag", "cubic"} < set(tuning.terms) and tuning.gains["velocity"] == pytest.approx(30, rel=0.03)
    assert at(schedule, "cubic", 0.0) == pytest.approx(0.2, rel=0.03)
    assert tuning.coefficients("drag") == pytest.approx([80], rel=0.05)
    with pytest.raises(InputError, match="'cubic' is no `Term`"):
        tuning.coefficients("cubic")


def test_gains_say_that_they_lack_a_term_of_the_user():
    tuning = learn(log(12 * A + 80 * V * np.abs(V)), terms={"drag": Drag()})
    assert any("leaves out your own term 'drag'" in warning for warning in export(tuning).warnings)
