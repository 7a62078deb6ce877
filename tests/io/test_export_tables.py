"""Lookup tables, gains and cogging in a drive's terms, and the error that each is said to leave."""

import csv
import json
import math
import re
from dataclasses import replace
from pathlib import Path

import control
import numpy as np
import pytest
import torch
from exports import drive_force
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator
from scipy.io import loadmat

from gpsnap_torch import Basis, InputError, Schedule, StateSpace, plan_move
from gpsnap_torch.io import export, write_header, write_table
from gpsnap_torch.io.exports.grid import best_values, interpolator
from gpsnap_torch.merit.units import Units
from gpsnap_torch.schedule.forecast import Forecast
from gpsnap_torch.terms.cogging import Offset, Wave
from gpsnap_torch.terms.forces import AxisForces
from gpsnap_torch.terms.surface import Features, Surface

STEP, MASS, LAG, OWN_ERROR = 1e-3, 12.0, 6e-4, 2e-8
PID = control.tf([1700, 1e5, 1.6e6], [1 / 1500, 1, 0]).sample(STEP, "tustin")
SG = control.feedback(control.ss(control.tf(1, [MASS, 0, 0])).sample(STEP), control.ss(PID))


def cogging_axis(travel=0.4, unit="m", waves=((0.024, 4.0, 0.4), (0.012, 1.5, 2.0)), slope=8.0):
    """A mass behind a delay, with the force `slope` (x − the middle) + Σ amplitude sin(2πx/period + phase)."""
    x, bounds = np.linspace(0, travel, 5), np.array([[0, travel]])
    move = plan_move(travel, travel / 1.6, 6, 400, 5e4, STEP, lead_in=0.01, settle=0.2)
    values = np.column_stack([15 + 2 * x / travel, 0 * x + MASS, 0 * x + MASS * LAG])
    schedule = Schedule.fit(
        x, values, variables=["x"], basis=Basis(["velocity", "acceleration", "jerk"]), reference=move
    )
    weights = np.zeros((2, 1 + 6 * len(waves)))
    weights[1, 0] = slope * travel / 2
    for k, (_, amplitude, phase) in enumerate(waves):
        weights[0, 1 + 6 * k : 3 + 6 * k] = amplitude * np.sin(phase), amplitude * np.cos(phase)
    series = Surface(Features(torch.from_numpy(bounds), ((0,), (1,))), torch.from_numpy(weights))
    forces = AxisForces(0, 0, (Offset(), *(Wave(period) for period, _, _ in waves)), series)
    loop, units = StateSpace(SG.A, SG.B, SG.C, SG.D, STEP), Units({"x": unit}, {"x": unit})
    forecast = Forecast(units, [OWN_ERROR], loop, move.position.numpy(), ["It is no better than constant gains."])
    schedule._setup = replace(schedule._setup, drive=replace(schedule.drive, forces=(forces,)), forecast=forecast)
    return schedule


@pytest.fixture(scope="module")
def axis():
    return cogging_axis()


def by_name(content):
    return dict(zip(content["names"], np.moveaxis(content["values"], -1, 0), strict=True))


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
def test_a_table_keeps_its_stated_error_and_is_not_much_larger_than_needed(beam, tmp_path, tolerance):
    schedule, rho = beam[0].schedule(), np.linspace(0.01, 0.49, 5003)
    write_table(tmp_path / "t.json", schedule, tolerance)
    table, exact = json.loads((tmp_path / "t.json").read_text()), schedule.predict(rho).mean.numpy()
    used = abs(RegularGridInterpolator(table["grid"], np.array(table["values"]))(rho) - exact) / table["max_error"]
    assert 0.3 < used.max() <= 1
    assert table["max_error"] == pytest.approx(tolerance * np.ptp(exact, axis=0), rel=0.02)


def test_the_three_formats_hold_the_same_and_names_stay_text(two_axes, awkward, tmp_path):
    schedule = two_axes[0]
    table, *_ = (write_table(tmp_path / f"t.{suffix}", schedule, 0.2) for suffix in ("json", "CSV", "mat"))
    with (tmp_path / "t.CSV").open(encoding="utf-8-sig", newline="") as file:
        headings, *rows = csv.reader(file)
    rows, matlab = np.array(rows, dtype=float), loadmat(tmp_path / "t.mat", simplify_cells=True)
    assert headings[:2] == [awkward[0], "'" + awkward[1]]
    assert [name.partition("[")[0] for name in headings[-3:]] == ["cogging", "friction", "friction"]
    assert np.allclose(rows[:, 2:-3], schedule.predict(rows[:, :2]).mean, rtol=1e-9, atol=1e-12)
    assert np.array_equal(matlab["values"], table.values)
    assert np.array_equal(matlab["grid"][1], table.grid[1])
    assert matlab["variables"].tolist() == awkward[:2]
    result = export(schedule, tmp_path / "g.mat", gains=[3, 1], cogging_table=64, diagonal=True)
    matlab = loadmat(tmp_path / "g.mat", simplify_cells=True)
    assert matlab["values"].shape == (3, 7)
    assert matlab["cogging"]["axis"] == awkward[1]
    assert np.array_equal(matlab["cogging"]["force"], result.content["cogging"][0]["force"])


def test_a_lookup_table_holds_the_cogging(axis, tmp_path):
    result, x = export(axis, tmp_path / "t.csv"), np.linspace(0, 0.4, 4001)
    exact = 8 * (x - 0.2) + 4 * np.sin(math.tau * x / 0.024 + 0.4) + 1.5 * np.sin(math.tau * x / 0.012 + 2)
    assert abs(np.interp(x, *result.table.grid, by_name(result.content)["cogging"]) - exact).max() < 1e-3 * np.ptp(
        exact
    )
    assert "cogging at standstill" in result.warnings[-1]


@pytest.mark.parametrize(
    ("options", "most"),
    [
        ({}, 1e-4),
        ({"harmonics": 1}, 1e-5),
        ({"cogging_table": 150, "gains": 2}, 1e-6),
        ({"cogging_table": 4096, "terms": "velocity,acceleration"}, 1e-5),
        ({"cogging_table": 4096, "terms": "velocity,acceleration,advance", "gains": 2}, 2e-7),
        ({"cogging_table": 256, "cogging_period": 0.024, "gains": 2}, 3e-8),
        ({"harmonics": 2, "gains": 2}, 2.1e-8),
    ],
)
def test_the_predicted_error_is_that_of_a_drive_that_runs_the_file(axis, tmp_path, options, most):
    result, move = export(axis, tmp_path / "g.json", **{"gains": 1} | options), axis.drive.reference
    content = json.loads((tmp_path / "g.json").read_text())
    missing = (axis.feedforward_along(move, move) - drive_force(content, move, move)).numpy()[:, 0]
    error = control.forced_response(SG, inputs=missing - missing[0]).outputs
    assert content["predicted_error"] == result.predicted_error
    assert result.predicted_error[0] == pytest.approx(np.hypot(OWN_ERROR, np.sqrt(np.mean(error**2))), rel=0.02)
    assert result.predicted_error[0] < most


def test_gains_and_harmonics_in_a_drives_units(axis):
    options = {"gains": 3, "harmonics": 5, "unit": "mm", "force_gain": -40.0, "time_unit": "ms"}
    content = export(axis, terms="velocity,acceleration,advance,offset", **options).content
    gains, (cogging,) = by_name(content), content["cogging"]
    assert content["grid"][0] == pytest.approx([0, 200, 400])
    assert content["units"] == ["units/(mm/ms)", "units/(mm/ms^2)", "units", "ms"]
    assert gains["velocity"] == pytest.approx(np.array([15, 16, 17]) / -40, rel=1e-3)  # 1 mm/ms is 1 m/s
    assert gains["acceleration"] == pytest.approx(MASS * 1e3 / -40, rel=2e-3)
    assert gains["offset"] == pytest.approx([0.04, 0, -0.04], abs=1e-6)
    assert gains["advance"] == pytest.approx(1e3 * LAG, rel=0.02)
    assert np.allclose([cogging["period"], cogging["amplitude"]], [[24, 12], [0.1, 0.0375]])
    assert cogging["phase"] == pytest.approx([0.4 - math.pi, 2 - math.pi])


def test_without_an_integrator_the_offset_stands_in_for_a_term_that_is_left_out():
    schedule = cogging_axis(slope=1e-3)
    soft = StateSpace([[0.9]], [[1e-6]], [[1.0]], [[0.0]], STEP)
    schedule._setup = replace(schedule._setup, forecast=replace(schedule._setup.forecast, response=soft))
    content = export(schedule, terms="acceleration,offset", cogging_table=512).content
    drag = 16 * schedule.drive.reference.velocity.mean().item()
    assert by_name(content)["offset"] + content["cogging"][0]["force"].mean() == pytest.approx(drag, rel=0.05)


def test_a_rotary_table_covers_one_turn():
    rotary = cogging_axis(20.0, "rad", [(math.tau / 72, 0.2, 1.0)], slope=0.0)
    (table,) = export(rotary, cogging_table=2048, count_size=math.tau / 4096).content["cogging"]
    assert table["repeats"] == pytest.approx(4096)
    assert table["position"] == pytest.approx(np.arange(0, 4096, 2))
    assert table["force"] == pytest.approx(0.2 * np.sin(math.tau * 72 * np.arange(2048) / 2048 + 1), abs=2e-3)


def test_a_coarse_table_does_not_alias(axis):
    result = export(axis, cogging_table=16)
    (table,) = result.content["cogging"]
    assert table["force"][3:-3] == pytest.approx(8 * (table["position"][3:-3] - 0.2), abs=0.2)
    assert "too few" in result.warnings[-1]


@settings(max_examples=12)
@given(st.lists(st.integers(1, 5), min_size=1, max_size=3), st.integers(0, 1000))
def test_fitting_a_grid_undoes_interpolating_on_it(counts, seed):
    rng = np.random.default_rng(seed)
    grid, values = [np.linspace(-1, 2, count) for count in counts], rng.normal(size=(*counts, 2))
    points = rng.uniform(-1.2, 2.2, (2000, len(counts)))
    inside = points.clip(-1, [levels[-1] for levels in grid])
    targets = interpolator(grid, values)(points)
    assert np.allclose(targets, RegularGridInterpolator(grid, values)(inside))
    assert np.allclose(best_values(grid, points, targets), values.reshape(-1, 2), atol=1e-3)


def test_constant_gains_for_the_beam_leave_the_error_that_was_predicted(beam, tmp_path):
    campaign, machine = beam
    export(campaign, tmp_path / "s.json", whole=True)
    result, move = export(tmp_path / "s.json"), campaign.reference
    assert result.predicted_error == pytest.approx(export(campaign).predicted_error)
    force = campaign.basis.apply(move, result.content["values"])
    errors = [machine.loop([rho]).error(move.position, force) for rho in np.linspace(0.01, 0.49, 9)]
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(result.predicted_error[0], rel=0.3)
    assert result.predicted_error > result.schedule_error


def test_the_command_says_what_to_expect_and_replaces_nothing(axis, gpsnap):
    axis.save("learned/schedule.json")
    for name in ("t.csv", "ff.h", "ff.st", "ff.comp", "s.json"):
        said = gpsnap("export", "learned", "--out", name, "--overwrite", *["--schedule"] * (name == "s.json"))
        assert "Predicted RMS error" in said
        assert "Warning: It is no better than constant gains." in said
    assert all("no better than constant gains" in Path(name).read_text() for name in ("ff.h", "ff.st"))
    assert "leave out the cogging" in gpsnap("export", "s.json")
    Path("g_cogging.csv").write_text("mine")
    assert "g_cogging.csv exists" in gpsnap("export", "s.json", "--out", "g.csv", "--harmonics", 2, fails=True)
    assert not Path("g.csv").exists()
    answer = json.loads(gpsnap("export", "s.json", "--out", "h.csv", "--harmonics", 2, "--unit", "mm", "--json"))
    assert answer["files"] == ["h.csv", "h_cogging.csv"]
    assert np.loadtxt("h_cogging.csv", delimiter=",", skiprows=1)[0] == pytest.approx([24, 4, 0.4])


def test_a_schedule_of_the_first_release_exports_without_a_prediction():
    result = export(Path(__file__).parents[1] / "fixtures" / "format_1" / "schedule.json", gains=3)
    assert result.predicted_error is None
    assert "No error is predicted" in result.notes[0]
    assert len(result.content["values"]) == 3


def test_requests_that_cannot_be_met(axis, tmp_path):
    for request, message in [
        (lambda: write_table(tmp_path / "t.csv", axis, 1e-13), "1,000,000 points"),
        (lambda: write_table(tmp_path / "t.csv", axis, 0), "between 0 and 1"),
        (lambda: write_table(tmp_path / "t.xlsx", axis), "ends in .csv"),
        (lambda: write_header(tmp_path / "t.h", axis, prefix="a;b"), "prefix"),
        (lambda: export(axis, tmp_path / "My axis.comp"), "named after its file"),
        (lambda: export(axis, tmp_path / "t.h", harmonics=2), "--harmonics is for gains"),
        (lambda: export(axis, tmp_path / "t.st", single=True), "--float is for a header"),
        (lambda: export(axis, tolerance=0.1), "--out"),
        (lambda: export(axis, gains=0), "whole number"),
        (lambda: export(axis, gains=[2, 2]), "each of 1 variables"),
        (lambda: export(axis, terms="velocity,acceleraton"), "acceleration"),
        (lambda: export(axis, terms="acceleration,jerk,advance"), "stands in for the jerk"),
        (lambda: export(axis, cogging_table=8, harmonics=1), "choose one"),
        (lambda: export(axis, unit="furlong"), "unknown unit"),
        (lambda: export(axis, unit="counts"), "--count-size"),
        (lambda: export(axis, force_gain=0.0), "not zero"),
        (lambda: export(tmp_path), "no campaign"),
    ]:
        with pytest.raises(InputError, match=message):
            request()
    assert not list(tmp_path.iterdir())


def test_whole_orders_have_their_phases_in_degrees(axis):
    (orders,) = export(axis, orders=4, unit="mm").content["cogging"]
    assert (orders["repeats"], orders["order"].tolist()) == (pytest.approx(24), [1, 2])
    assert np.allclose([orders["amplitude"], orders["phase"]], [[4, 1.5], np.degrees([0.4, 2])])
    rotary = cogging_axis(20.0, "rad", [(math.tau / 72, 0.2, -1.0)], slope=0.0)
    (orders,) = export(rotary, orders=1, counts_per_turn=2**17).content["cogging"]
    assert (orders["repeats"], *orders["order"], *orders["phase"]) == pytest.approx((2**17, 72, 360 - np.degrees(1)))


def test_a_rounded_count_size_makes_no_phase_drift_or_is_warned_of():
    rotary = cogging_axis(20.0, "rad", [(math.tau / 72, 0.2, 1.0)], slope=0.0)
    exact, rough = (export(rotary, harmonics=1, count_size=size) for size in (0.001534, 0.0015))
    assert exact.content["cogging"][0]["period"] == pytest.approx(4096 / 72, rel=1e-14)
    assert ["--counts-per-turn" in " ".join(result.warnings) for result in (exact, rough)] == [False, True]


@pytest.mark.parametrize(("lookup", "middle"), [("nearest", 0.0), ("below", 0.5)])
def test_a_table_without_interpolation_holds_the_mean_of_each_entrys_stretch(axis, lookup, middle):
    result = export(axis, gains=2, cogging_table=32, cogging_period=0.024, cogging_lookup=lookup)
    phase = math.tau * (np.arange(32) + middle) / 32
    means = 4 * np.sinc(1 / 32) * np.sin(phase + 0.4) + 1.5 * np.sinc(2 / 32) * np.sin(2 * phase + 2)
    assert result.content["cogging"][0]["force"] == pytest.approx(means, abs=0.02)
    assert result.added_error[0] > 2 * export(axis, gains=2, cogging_table=32, cogging_period=0.024).added_error[0]


def test_a_table_for_each_direction_holds_the_friction(short):
    schedule = short[0]
    one, two = (export(schedule, cogging_table=64, per_direction=each).content for each in (False, True))
    (plain,), (table,) = one["cogging"], two["cogging"]
    assert "coulomb" not in two["names"]
    assert (table["forward"] + table["backward"]) / 2 == pytest.approx(plain["force"])
    assert np.mean(table["forward"] - table["backward"]) / 2 == pytest.approx(by_name(one)["coulomb"], rel=0.03)


def test_every_export_states_its_interval_and_the_cost_of_warming_up(axis):
    schedule, move = cogging_axis(), axis.drive.reference
    schedule._setup = replace(schedule._setup, forecast=replace(schedule.forecast, interval=[[1e-8, 5e-8]]))
    result = export(schedule, harmonics=2, gains=2)
    assert result.error_interval[0] == pytest.approx(np.hypot([1e-8, 5e-8], result.added_error[0]))
    error = control.forced_response(SG, inputs=1.6 * move.velocity[:, 0].numpy()).outputs
    stated = re.search(r"a tenth.* to ([\d.]+) nm", " ".join(result.notes))[1]
    assert float(stated) == pytest.approx(1e9 * np.hypot(OWN_ERROR, np.sqrt(np.mean(error**2))), rel=0.02)
