"""`learn` on logs with the layout and physics of measured ones, and on measured ones."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from calibration import from_logs
from scipy import signal

from gpsnap_torch import InputError, learn
from gpsnap_torch.io import write_report
from gpsnap_torch.logs import read_log

HARD = Path(__file__).parents[1] / "fixtures" / "hard_logs"
FAST = {"reference": "reference", "unit": "rad", "sample_time": 0.00025}


def learned(*names, **options):
    return learn([HARD / f"{name}.csv.xz" for name in names], **options)


def waves(tuning):
    """Amplitudes by periods a turn."""
    return {round(math.tau / period, 1): size for period, size in zip(tuning.periods, tuning.amplitudes, strict=True)}


def assert_gains(tuning, truth, tolerance):
    for term, value in truth.items():
        assert tuning.gains[term] == pytest.approx(value, rel=tolerance)
        assert abs(tuning.gains[term] - value) < 2 * tuning.uncertainty[term]


@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("polled_sine", {"acceleration": 2e-4, "coulomb": 0.08, "gravity": 0, "position": 0}),
        ("pendulum_swing", {"acceleration": 0.18, "coulomb": 0.18, "gravity": 3.5, "position": 0}),
        ("pendulum_slow", {"acceleration": 0.18, "coulomb": 0.18, "gravity": 3.5, "position": 0}),
    ],
)
def test_noisy_stamps_and_gravity(name, truth):
    tuning = learned(name, unit="rad")
    assert_gains(tuning, truth, 0.06)
    assert 0 <= tuning.gains["velocity"] < 0.02 and not tuning.periods and not tuning.excluded
    assert ("gravity" in tuning.terms) == bool(truth["gravity"]) and tuning.error_interval is None


@pytest.mark.parametrize("second", ["crawl_after_reboot", "crawl_slower_poll"])
def test_two_crawls_go_together(second):
    tuning = learned("crawl", second, count_size=7.66990394e-4)
    assert waves(tuning) == pytest.approx({7: 0.8, 14: 0.2, 28: 0.2}, abs=0.03)
    moved = [warning for warning in tuning.warnings if warning.startswith("crawl.csv.xz") and "3.14 rad" in warning]
    assert len(moved) == ("reboot" in second)


def test_a_wave_of_another_size_is_no_sign_of_another_origin():
    time = np.arange(4000) * 1e-3
    position = 0.1 * np.sin(2 * time) + 0.01 * np.sin(11 * time)
    force = 12 * np.gradient(np.gradient(position, time), time) + 2 * np.sin(math.tau * position / 0.024)
    short = np.cos(math.tau * position / 0.008)
    logs = [{"time": time, "position": position, "force": force + size * short} for size in (0.1, 2.5)]
    assert not any("origin" in warning for warning in learn(logs).warnings)


def test_a_log_whose_cogging_no_shift_explains_is_refused_by_name():
    log = read_log(HARD / "crawl.csv.xz")
    crawl = {"time": log["position"].time, "position": log["position"].values, "force": log["force"].values}
    other = crawl | {"force": crawl["force"] + 1.5 * np.sin(14 * math.tau * crawl["position"] / 8192 + 2)}
    with pytest.raises(InputError, match="log 1: its cogging differs"):
        learn([other, crawl], counts_per_turn=8192)


def test_a_jump_is_left_out_and_shown(tmp_path):
    tuning = learned("crawl_after_jump", counts_per_turn=8192)
    assert waves(tuning) == pytest.approx({7: 0.8, 14: 0.2, 28: 0.2}, abs=0.06)
    assert [(one["start"], one["end"] < 0.3) for one in tuning.excluded] == [(0, True)]
    write_report(tmp_path / "report.html", tuning)
    assert "what was left out is shaded" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_steps_after_a_stale_row_are_no_upsets():
    tuning = learned("stale_first_row", unit="rad")
    assert not tuning.excluded and not tuning.periods and tuning.gains["acceleration"] > 0
    assert "first row is stale" in tuning.notes[0] and not any("wraps" in note for note in tuning.notes)


@pytest.mark.parametrize("name", ["cascade_plain", "cascade_pulses"])
def test_a_disturbance_widens_the_interval(name):
    tuning = learned(name, reference="reference")
    assert_gains(tuning, {"velocity": 8700}, 0.005)
    law = tuning.campaign["controller"]
    assert (law["position_gain"], law["velocity_gain"]) == pytest.approx((160, 8500), rel=0.01)
    low, high = tuning.error_interval
    pulses = 88 / (160 * 8500)  # the square wave over the loop's stiffness
    assert tuning.improves and (low < pulses < high if "pulses" in name else high < 1e-5)
    assert any("disturbance" in warning for warning in tuning.warnings) == ("pulses" in name)


@pytest.mark.slow
def test_a_soft_loop_that_was_tuned_still_gains():
    tuning = learned("soft_loop_tuned", feedforward="ff", **FAST)
    assert tuning.improves and not tuning.periods and tuning.error == pytest.approx(0.0145, rel=0.02)
    assert tuning.predicted["with scheduling"] <= min(1.06 * min(tuning.predicted.values()), 0.0094)
    assert not any("disturbance" in warning for warning in tuning.warnings)  # the feedforward's rounding is none


def test_a_spinning_motor():
    assert waves(learned("spinning", **FAST)) == pytest.approx({72: 0.02, 144: 0.006}, rel=0.03)


@pytest.mark.slow
def test_a_motor_at_955_rpm_shows_its_cogging_in_the_ramps():
    step, inertia, rows, x, v, total, before = 2.5e-4, 2e-4, [], 0.0, 0.0, 0.0, 0.0
    speeds = [np.pad(np.full(n, top), (0, 3400)) for n, top in [(3000, 100.0), (3300, -100.0), (3100, 100.0)]]
    setpoint = (
        step * signal.lfilter(np.convolve(np.ones(3000), np.ones(80)) / 240e3, 1, np.concatenate(speeds)).cumsum()
    )
    for wanted, planned in zip(setpoint, np.gradient(np.gradient(setpoint)) / step**2, strict=True):
        error = wanted - (seen := round(x * 2**20 / math.tau) * math.tau / 2**20)
        total += error * step
        force, before = 8 * error + 150 * total + 0.06 * (error - before) / step + inertia * planned, error
        rows.append((wanted, seen, force))
        for _ in range(8):
            v += (force - 2e-4 * v - 0.02 * math.sin(72 * x) - 0.006 * math.sin(144 * x + 1)) / inertia * step / 8
            x += v * step / 8
    tuning = learn(dict(zip(["reference", "position", "force"], np.transpose(rows), strict=True)), **FAST)
    assert set(waves(tuning)) <= {72, 144} and waves(tuning)[72] == pytest.approx(0.02, rel=0.15)


def test_a_belt_in_the_units_of_its_drive(gpsnap, tmp_path):
    tuning = learned("belt_steps", reference="reference", count_size=1e-5)
    assert_gains(tuning, {"velocity": 600, "acceleration": 12, "coulomb": 25}, 0.03)
    tuning.save(tmp_path / "out")
    gpsnap("export", "out", "--gains", 1, "--out", "gains.csv")
    names, values = (line.split(",") for line in (tmp_path / "gains.csv").read_text(encoding="utf-8").splitlines())
    assert list(map(float, values)) == pytest.approx([tuning.gains[name.split()[0]] for name in names], rel=1e-12)


def test_the_emps_benchmark_under_its_square_wave(public_data):
    path = public_data / "emps/DATA_EMPS_PULSES.mat"
    tuning = learn(path, position="qm", force="vir", reference="qg", force_gain=35.15065)
    assert_gains(tuning, {"velocity": 8761, "acceleration": 86.5, "coulomb": 20.4}, 0.03)
    law = tuning.campaign["controller"]
    assert (law["position_gain"], law["velocity_gain"]) == pytest.approx((160.18, 243.45 * 35.15065), rel=0.005)
    (size,) = re.findall(r"disturbance of (\S+) N RMS", " ".join(tuning.warnings))
    assert float(size) == pytest.approx(2.5 * 35.15065, rel=0.05)


def test_a_measured_motor_under_a_sine_of_current(public_data):
    tuning = learn(public_data / "laas_cogging/acc_current.txt", position="Position", force="Iq", unit="rad")
    assert_gains(tuning, {"acceleration": 1.93e-4, "coulomb": 0.08}, 0.1)


def test_a_measured_crawl_after_a_jump(public_data):
    path = public_data / "odrive/nocomp_1.mat"
    tuning = learn(path, time="data_1", position="data_2", force="data_3", counts_per_turn=8192)
    found = {turn: size for turn, size in waves(tuning).items() if size > 0.1}
    assert found == pytest.approx({7: 0.8, 14: 0.24, 28: 0.21, 12: 0.19}, abs=0.03) and tuning.excluded[0]["start"] == 0
    assert tuning.gains["coulomb"] >= 0


def test_a_measured_pendulum(public_data):
    gains = learn(public_data / "pendulum/ddp_measured.csv", force="torque", unit="rad").gains
    assert 0.14 < gains["acceleration"] < 0.2 and 3.1 < gains["gravity"] < 3.7 and 0.16 < gains["coulomb"] < 0.2


@pytest.mark.parametrize("seed", [9227, 9250, 9252, 9259], ids=["rests", "weak harmonic", "close pair", "one blow"])
def test_no_false_period_is_listed(seed):
    assert not from_logs(seed)["false periods"]


@pytest.mark.parametrize(
    "seed",
    [9217, 9305, 9629, 10700],
    ids=["mostly left out", "noise hides slow motion", "and the breakaway", "few reversals pass for a drive train"],
)
def test_what_the_log_cannot_show_is_not_recommended_to_do_harm(seed):
    row = from_logs(seed)
    assert row["error"] < 1.1 * row["ran"]
