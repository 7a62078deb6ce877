import numpy as np
import pytest

from gpsnap_torch import InputError, plan_move
from gpsnap_torch.config.controller import Controller
from gpsnap_torch.plants.configured.controller import build_controller, setpoint_force

STEP = 1e-3
MOVE = plan_move(0.05, 0.2, 3.0, 200.0, 3e4, STEP, lead_in=0.01, settle=0.05, origin=0.3)
ERROR = 1e-5 * np.random.default_rng(0).standard_normal(len(MOVE.position))


def drive(**keys):
    tables = [Controller.model_validate(keys)]
    return (build_controller(tables, STEP).simulate(ERROR[:, None]) + setpoint_force(tables, MOVE))[:, 0].numpy()


def test_a_cascade_equals_the_code_of_a_drive():
    measured = np.concatenate([[0.3, 0.3], MOVE.position[:, 0].numpy() - ERROR])
    speed = integral = 0.0
    forces, share = [0.0], 1 / (1 + 1 / (2 * np.pi * 150 * STEP))
    for k, planned in enumerate(MOVE.velocity[:, 0].tolist()):
        speed += share * ((measured[k + 2] - measured[k]) / (2 * STEP) - speed)
        lacking = 40 * ERROR[k] + 0.8 * planned - speed
        integral += lacking * STEP / 0.02
        forces.append(900 * (lacking + integral))
    ours = drive(
        position_gain=40.0,
        velocity_gain=900.0,
        integral_time=0.02,
        velocity_samples=2,
        velocity_filter={"frequency": 150.0},
        velocity_feedforward=0.8,
        delay_samples=1,
        discretization="backward",
    )
    assert ours == pytest.approx(forces[:-1], abs=1e-7)


def test_a_pid_with_a_plain_difference_and_terms_on_the_setpoint():
    terms = {"position": 2.0, "acceleration": 12.0, "coulomb": 3.0, "offset": -1.0}
    x, v, a = (signal[:, 0].numpy() for signal in (MOVE.position, MOVE.velocity, MOVE.acceleration))
    feedback = 1e4 * ERROR + 2e5 * STEP * ERROR.cumsum() + 300 * np.diff(ERROR, prepend=0) / STEP
    ours = drive(kp=1e4, ki=2e5, kd=300.0, discretization="backward", setpoint=terms)
    assert ours == pytest.approx(feedback + 2 * x + 12 * a + 3 * np.sign(v) - 1, abs=1e-9)


def test_a_controller_of_the_error_alone_adds_no_force_and_each_axis_has_its_own_terms():
    move = plan_move([0.01, 0.02], 0.2, 3.0, 200.0, 3e4, STEP)
    force = setpoint_force([Controller(kp=1.0), Controller(kp=1.0, setpoint={"velocity": 5.0})], move)
    assert not force[:, 0].any() and force[:, 1].equal(5 * move.velocity[:, 1])
    with pytest.raises(InputError, match="each of the 2 axes"):
        setpoint_force([Controller(position_gain=1.0, velocity_gain=1.0)], move)
