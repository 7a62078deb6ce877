import pytest
import torch
from common import preset

from gpsnap_torch import Campaign, InputError
from gpsnap_torch.campaign.definition.definition import Definition
from gpsnap_torch.campaign.definition.first_trial import check_first_trial
from gpsnap_torch.config import read_config
from gpsnap_torch.study import random_case
from gpsnap_torch.systems.rigid_body import is_negative

PD = {"kp": 16000.0, "kd": 700.0, "derivative_cutoff": 40.0}
STAGE = {
    "sample_time": 5e-4,
    "positions": {"x": [0.0, 0.4]},
    "reference": {"distance": 0.01, "velocity": 0.1, "acceleration": 2, "jerk": 100, "snap": 1e4, "settle": 0.05},
    "controller": PD,
}


def body(mass, damping, stiffness, *terms):
    model = {"numerator": 1.0, "denominator": [mass, damping, stiffness]}
    return STAGE | {"model": model, "learning": {"basis": ["acceleration", "snap", *terms]}}


def first_trial(config):
    """The loop, the move, and the force that is best on the model."""
    config = read_config(config)
    terms = {"spring": lambda move: move.position} if "spring" in config.learning.basis else None
    definition = Definition.build(config, None, None, None, terms)
    problem = definition.problem
    return definition.loop, definition.reference, problem.psi @ problem.solve(problem.unforced, problem.response)[0]


@pytest.mark.parametrize(
    "config",
    [
        "beam",
        preset("beam", reference={"jerk": 5.0, "snap": 2000.0}),
        preset("beam", reference={"lead_in": 0.05}, learning={"basis": ["acceleration", "snap", "preview"]}),
        preset("gantry") | {"model": {"builtin": "gantry", "at": [0.6, 10.0]}},
        preset("gantry", reference={"distance": [0.1, 0.0]}, learning={"structure": [[1, 0], [1, 0]]})
        | {"model": {"builtin": "gantry", "at": [0.6, 10.0]}},
        body(12, 1200, 0),
        body(12, 1e5, 0, "velocity"),
        body(12, 30, 480),
        body(12, 300, 5e6, "spring"),
        *(random_case(seed, mass=mass).config for seed, mass in enumerate([1e-8, 1.0, 1e3])),
    ],
)
def test_sound_machines_pass_and_their_force_reversed_or_magnified_does_not(config):
    loop, move, force = first_trial(config)
    for safe in (force, 0 * force, force / 100):
        check_first_trial(loop, move, safe)
    with pytest.raises(InputError, match="times the acceleration"):
        check_first_trial(loop, move, 100 * force)
    with pytest.raises(InputError, match="negative"):
        check_first_trial(loop, move, -move.acceleration * force.abs().max() / move.acceleration.abs().max())


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (body(-12, 0, 0) | {"controller": PD | {"kp": -16000.0, "kd": -700.0}}, "negative mass, -12"),
        (body(12, 30, 48000), "inertia were negative, -146.* a term in position"),
        (body(12, 1e5, 0), 'force of 4.*needs "velocity"'),
        (body(12000, 0, 0), "12,000.* too large for this controller"),
        (STAGE | {"model": {"numerator": 7e-9, "denominator": 1.0}}, "Nothing was written"),
    ],
)
def test_absurd_first_trials_are_refused_and_nothing_is_stored(config, message, tmp_path):
    with pytest.raises(InputError, match=message):
        Campaign.create(tmp_path / "run", config)
    assert not (tmp_path / "run").exists()


def test_one_wrong_axis_of_two_is_named():
    loop, move, force = first_trial("gantry")
    for factor, message in [(-1, "against the acceleration on axis 2"), (1e4, "on axis 2, where")]:
        with pytest.raises(InputError, match=message):
            check_first_trial(loop, move, force * torch.tensor([1, factor]))


def test_feedforward_may_take_back_what_the_drive_adds():
    loop, move, force = first_trial(body(12, 0, 0))
    built_in = 30 * move.acceleration + 1e4 * move.velocity
    check_first_trial(loop, move, force - built_in, built_in)
    with pytest.raises(InputError, match="times the acceleration"):
        check_first_trial(loop, move, force - built_in)


@pytest.mark.parametrize(
    ("mass", "negative"),
    [
        ([[42, 3], [3, 12]], False),
        ([[42, 0], [0, -1e-3]], True),
        ([[1, 2], [2, 1]], True),
        ([[21, 8], [21, -8]], False),
    ],
)
def test_the_sign_of_a_mass_matrix(mass, negative):
    """The last has two motors that share a translation and a yaw."""
    assert is_negative(torch.tensor(mass).double()) == negative
