"""Each machine has one flaw, and the feedforward is the best that its terms allow."""

import numpy as np
import pytest
import torch

from gpsnap_torch import Basis, Loop, Reference, SimulatedMachine, compare, plan_move
from gpsnap_torch.merit.diagnosis import diagnose
from gpsnap_torch.motion.reference import DERIVATIVES
from gpsnap_torch.plants import pid_controller
from gpsnap_torch.systems import from_coefficients
from gpsnap_torch.systems.lifted import filter_columns

STEP, MASS, LIMITS = 5e-4, 3.0, np.array([0.3, 5.0, 300.0, 4e4])
TERMS = ["acceleration", "jerk", "snap"]
MODE = {"modes": [{"frequency": 95.0, "damping": 0.02, "residue": 0.1}]}
LUGRE = {"law": "lugre", "sliding": 2.0, "static": 2.6, "stribeck_speed": 0.003, "presliding": 1e-5}
FLAWS = {  # the plant's keys, the terms, and the cause with its frequency
    "noise": ({"noise": 2e-7}, TERMS, "noise", None),
    "counts": ({"resolution": 1e-6}, TERMS, "noise", None),
    "mode": (MODE, TERMS, "ringing", 95),
    "floor": ({"axis": {"shaking": {"force": 0.05, "band": [3.0, 60.0]}}}, TERMS, "disturbance", None),
    "hum": ({"axis": {"hum": {"amplitude": 3e-7, "frequency": 60.0}}}, TERMS, "disturbance", 60),
    "lugre": (MODE | {"axis": {"friction": LUGRE}}, ["velocity", *TERMS], "friction", None),
    "sticking": ({"axis": {"friction": {"law": "stick_slip", "sliding": 1.0}}}, TERMS, "friction", None),
    "cogging": (MODE | {"axis": {"cogging": [{"period": 0.032, "amplitude": 1.0}]}}, TERMS, "ripple", None),
    "delay": ({"delay_samples": 1}, ["acceleration", "snap"], "jerk", None),
    "viscous": (MODE | {"axis": {"viscous": 10.0}}, TERMS, "velocity", None),
}


def tour(count, rng):
    distances = [0.03] if count == 1 else rng.uniform(0.02, 0.06, count) * np.where(np.arange(count) < count / 2, 1, -1)
    moves, origin = [], 0.0
    for distance in distances:
        moves.append(plan_move(distance, *LIMITS * rng.uniform(0.5, 1, 4), STEP, settle=0.12, origin=origin))
        origin += distance
    return Reference(*(torch.cat([getattr(move, name) for move in moves]) for name in DERIVATIVES), STEP)


def limit_of(flaw, count, seed=0):
    plant, terms = FLAWS[flaw][:2]
    controller = pid_controller(MASS, 22.0).discretize(STEP, "tustin")
    tables = {"sample_time": STEP, "positions": {"x": [-1.0, 1.0]}, "plant": {"mass": MASS, "along": "x"} | plant}
    machine, move = SimulatedMachine.from_config(tables, controller), tour(count, np.random.default_rng(seed))
    psi = Basis(terms).to_dense(move)
    response = filter_columns(machine.loop([0.1]).process_sensitivity, psi)[:, 0]
    force, sizes = MASS * move.acceleration, response.norm(dim=0)
    for trial in range(3):
        error = machine.run([0.1], move.position, force, seed=10 * seed + trial).error
        force = force + psi @ (torch.linalg.lstsq(response / sizes, error).solution[:, 0] / sizes)
    model = Loop(from_coefficients([1.0], [1.05 * MASS, 0, 0]).discretize(STEP), controller)
    impulse = model.process_sensitivity.impulse_response(len(error))[:, 0, 0].numpy()
    return diagnose([(error.numpy(), move.position.numpy())], 0, impulse, terms, STEP)


@pytest.mark.parametrize("count", [1, 10])
@pytest.mark.parametrize("flaw", FLAWS)
def test_the_flaw_is_named(flaw, count):
    limit, (cause, frequency) = limit_of(flaw, count), FLAWS[flaw][2:]
    assert (limit.cause, limit.frequency) == (cause, frequency and pytest.approx(frequency, rel=0.08))
    assert 0.5 <= limit.share <= 1


@pytest.mark.parametrize(
    ("position", "cause", "hertz"), [(0.25, "ringing", 18.1), (0.1, "ringing", 19.3), (0.01, "jerk", None)]
)
def test_the_beam_rings_at_its_first_mode_and_has_no_friction(beam, position, cause, hertz):
    """The frequencies are the closed loop's poles. At the end the mode is hidden, and the hold's delay is left."""
    campaign, machine = beam
    trace = [signal.numpy() for signal in compare(campaign, machine, [position]).traces("best")[0]]
    impulse = campaign.model.process_sensitivity.impulse_response(len(trace[0]))[:, 0, 0].numpy()
    limit = diagnose([trace], 0, impulse, campaign.basis.terms, 1e-3)
    assert (limit.cause, limit.frequency) == (cause, hertz and pytest.approx(hertz, rel=0.2))


def test_what_another_axis_causes_is_not_taken_for_the_floor():
    rng = np.random.default_rng(0)
    own, impulse = tour(10, rng).position.numpy(), np.arange(400) * 0.98 ** np.arange(400)
    other = np.sin(7 * np.arange(len(own)) * STEP)[:, None]
    error = np.convolve(rng.normal(size=len(own)), impulse)[: len(own), None].repeat(2, 1)
    assert diagnose([(error, np.hstack([own, 0 * other]))], 0, impulse, TERMS, STEP).cause == "disturbance"
    assert diagnose([(error, np.hstack([own, other]))], 0, impulse, TERMS, STEP).cause == "unclear"


def test_no_error_has_no_cause_and_no_motion_is_no_obstacle():
    still, impulse = np.zeros((50, 1)), 0.5 ** np.arange(50)
    assert diagnose([(still, still)], 0, impulse, TERMS, STEP).cause == "unclear"
    assert diagnose([(still + 1e-6, still)], 0, impulse, TERMS, STEP).share <= 1
