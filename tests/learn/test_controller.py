import numpy as np
import pytest
import torch
from scipy import signal

from gpsnap_torch.config.controller import Controller
from gpsnap_torch.learning.logs.advice import on_the_loop
from gpsnap_torch.merit.findings import sentences
from gpsnap_torch.plants.configured.controller import build_controller

PID = {"kp": 6e4, "ki": 8e5, "kd": 1000.0}
HERTZ = np.array([1.0, 5.0, 15.0, 30.0])
Q = np.exp(-2j * np.pi * HERTZ * 1e-3)
RESPONSE = 6e4 + 8e5 * 1e-3 / (1 - Q) + 1000 * (1 - Q) / 1e-3


def response(closed):
    tables = [Controller.model_validate(table) for table in closed.controller()]
    return build_controller(tables, closed.run.step).frequency_response(HERTZ).numpy().squeeze()


def gains(closed):
    (table,) = closed.controller()
    assert table.pop("discretization") == "backward"
    return table


def test_a_pid_and_the_loop_around_the_rigid_model(bench, plain):
    (closed,), notes = bench.take(plain)
    assert gains(closed) == pytest.approx(PID, rel=1e-6) and not notes
    s = 2j * np.pi * HERTZ
    true = 1 / ((8 * s**2 + 30 * s) * np.exp(1.5e-3 * s) + RESPONSE)
    ours = closed.loop.process_sensitivity.frequency_response(HERTZ).numpy().ravel()
    assert np.abs(ours - true).max() < 0.15 * np.abs(true).max()


@pytest.mark.parametrize("share", [0.0, 0.7])
def test_a_cascade(bench, share):
    (table,) = bench.take(bench.log(bench.cascade(share)))[0][0].controller()
    # Tustin's integral is the drive's sum less half a sample, which the proportional gain takes up.
    wanted = {"position_gain": 40, "velocity_gain": 1100 * 0.0405 / 0.04, "integral_time": 0.0405}
    assert table == pytest.approx(wanted | ({"velocity_feedforward": share} if share else {}), rel=1e-4)


def test_a_notch(bench):
    omega, pid, state = 2 * np.pi * 180, bench.pid(), [np.zeros(2)]
    b, a = signal.bilinear([1, 0.1 * omega, omega**2], [1, 0.8 * omega, omega**2], 1e3)

    def law(*signals):
        output, state[0] = signal.lfilter(b, a, [pid(*signals)], zi=state[0])
        return output[0]

    (closed,), _ = bench.take(bench.log(law, path=bench.path(2.0)))
    assert response(closed) == pytest.approx(RESPONSE * np.polyval(b, 1 / Q) / np.polyval(a, 1 / Q), rel=0.02)


def test_terms_and_a_table_within_the_drive(bench):
    def terms(path):
        return 7 * path.acceleration + 25 * path.velocity + 3 * path.velocity.sign()

    def tabled(path):
        return terms(path) + 3 * torch.sin(2 * np.pi * path.position / 0.016)

    path = bench.path(2.0)
    (first, second), _ = bench.take(bench.log(hidden=terms, path=path), bench.log(hidden=tabled, path=path))
    assert first.controller()[0]["setpoint"] == pytest.approx({"velocity": 25, "acceleration": 7, "coulomb": 3}, 1e-3)
    assert (second.drives[0].own_force - tabled(path).numpy().ravel())[100:].std() < 0.05


@pytest.mark.parametrize(("channel", "late"), [("force", 2), ("position", 3), ("ff", 2)])
def test_a_channel_that_is_logged_late(bench, plain, channel, late):
    (closed,), notes = bench.take(plain | {channel: np.pad(plain[channel], (late, 0), "edge")[:-late]})
    assert gains(closed) == pytest.approx(PID, rel=1e-4)
    assert all(f"is {late} sample" in note for note in notes) and repr(channel) in notes[0]


@pytest.mark.parametrize("flaw", ["slow", "rounded"])
def test_logs_that_do_not_hold_sample_by_sample(bench, plain, flaw):
    flawed = {
        "slow": {name: values[::3] for name, values in plain.items()},
        "rounded": plain | {name: plain[name].round(6) for name in ("setpoint", "position")},
    }
    (closed,), _ = bench.take(flawed[flaw], sample_time=1e-3)
    assert response(closed) == pytest.approx(RESPONSE, rel=0.05) and not closed.drives[0].terms


def test_a_force_that_is_the_feedback_alone(bench, plain):
    (closed,), notes = bench.take(plain | {"force": plain["force"] - plain["ff"]})
    assert closed.run.force[:, 0] == pytest.approx(plain["force"]) and "feedback alone" in notes[0]


def test_an_offset_of_the_setpoint_and_a_glitch(bench, plain):
    position = np.where(np.arange(len(plain["time"])) == 2000, 0, plain["position"])
    (closed,), notes = bench.take(plain | {"setpoint": plain["setpoint"] + 1e-3, "position": position})
    assert gains(closed) == pytest.approx(PID, rel=1e-3) and "leaps" in notes[0] and "offset by 0.00100" in notes[-1]


@pytest.mark.parametrize("wave", [lambda t: 15.0 * (t % 0.7 > 0.35), lambda t: 3 * torch.sin(44 * t)])
def test_a_disturbance_is_no_table(bench, wave):
    (closed,), _ = bench.take(bench.log(hidden=lambda path: wave(path.time)))
    assert response(closed) == pytest.approx(RESPONSE, rel=1e-3) and not closed.drives[0].hidden_force.any()
    assert [finding.kind for finding in on_the_loop(closed) if finding.severity == "warning"] == ["disturbance"]


def test_gains_that_switch_are_not_used(bench):
    pid = bench.pid()
    (closed,), _ = bench.take(bench.log(lambda r, y, speed: pid(r, y, speed) * (1 if abs(speed) > 0.05 else 0.5)))
    assert closed.loop is None and not closed.drives and "gains change" in sentences(on_the_loop(closed))[0]


def test_a_dual_loop(bench):
    """The motor leads the load by the stretch of a screw, which follows the force that it passes on."""
    motor, force = [], [0.0]

    def law(setpoint, position, speed):
        stretch = 0.7 * (motor[-1][1] if motor else 0) + 0.3 * force[-1] / 2e6
        motor.append((round((position + stretch) / 5e-8) * 5e-8, stretch))
        force.append(1100 * (60 * (setpoint - position) - (motor[-1][0] - motor[-2:][0][0]) / 1e-3))
        return force[-1]

    log = bench.log(law)
    log["angle"] = 628 * np.array(motor)[:, 0]
    (closed,), _ = bench.take(log, motor=["angle"])
    assert response(closed) == pytest.approx(1100 * (60 + (1 - Q) / 1e-3), rel=1e-3) and closed.drives[0].dual
    added = -1100 * np.diff(log["angle"] / 628 - log["position"], prepend=0) / 1e-3
    # The ratio of the two encoders is fitted too, and its error is a term in the speed.
    speed, missed = np.gradient(log["position"]), closed.drives[0].hidden_force - added
    assert (missed - np.polyval(np.polyfit(speed, missed, 1), speed))[10:].std() < 0.02 * added.std()
    (blind,), _ = bench.take(log)
    assert blind.loop and response(blind)[:2] == pytest.approx(response(closed)[:2], rel=0.1)
    assert any("--motor-position" in str(finding) for finding in on_the_loop(blind))


def test_no_controller_is_made_up(bench, plain):
    wander = signal.sosfilt(
        signal.butter(2, 0.03, output="sos"), np.random.default_rng(0).normal(size=len(plain["time"]))
    )
    (closed,), _ = bench.take(plain | {"setpoint": plain["position"] + 1e-3 * wander})
    assert closed.loop is None and not closed.drives
