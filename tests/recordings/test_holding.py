"""The response of an axis that friction holds, against a mass under PID control that is stepped sample by sample."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from gpsnap_torch import Basis
from gpsnap_torch.learning import filters
from gpsnap_torch.learning.recordings.design import Scope
from gpsnap_torch.learning.recordings.errors import ErrorEquations
from gpsnap_torch.learning.recordings.holding import Holds
from gpsnap_torch.learning.recordings.motion import Motion
from gpsnap_torch.learning.recordings.recording import Recording, Response
from gpsnap_torch.learning.recordings.rows import Rows
from gpsnap_torch.motion.reference import mapped

STEP, MASS, KP, KI, KD = 1e-3, 10.0, 4e4, 6e5, 900.0


def stepped(force, held, give=0.0):
    """The displacement and the drive's output. While `held`, the mass yields from where it stopped only by `give`."""
    x = v = wound = anchor = 0.0
    moved, output = np.zeros((2, len(force)))
    for k, added in enumerate(force):
        wound -= KI * STEP * x
        if held[k]:
            x, v = (anchor + give * (added + wound)) / (1 + give * KP), 0.0
        else:
            anchor = x
        moved[k], output[k] = x, added + wound - KP * x - KD * v
        if not held[k]:
            v += STEP * output[k] / MASS
            x += STEP * v
    return moved, output


def rows_of(move, force, give, integrates=True):
    """Of a run with this `force`, in which the axis is held while the setpoint rests."""
    moved, output = (torch.from_numpy(s)[:, None] for s in stepped(force, resting(move), give))
    impulse = torch.from_numpy(stepped(np.eye(1, 700)[0], np.zeros(700))[0])[:, None]
    loop = Response(
        impulse if integrates else impulse.abs(), None, impulse.new_tensor([[MASS]]), impulse.new_zeros(1, 1)
    )
    forward = torch.from_numpy(force)[:, None]
    recording = Recording(STEP, move.position + moved, output, output.new_zeros(1), move, loop, forward=forward)
    scope = Scope(Basis(["acceleration"]), (0,), output.new_tensor([[0, 0.3]]), (False,))
    return Rows(Motion(recording, (0,), (False,)), scope, 0), moved[:, 0]


def resting(move):
    return (move.velocity[:, 0] == 0).numpy()


def holds_of(rows):
    return Holds(rows, ErrorEquations(rows).impulse)


@pytest.fixture(scope="module")
def move(written):
    return written.moves(settle=0.4)


@pytest.mark.parametrize("give", [0.0, 2e-6])
def test_the_error_that_a_stop_keeps_winds_up_into_a_jolt(move, give):
    push = move.acceleration[:, 0].numpy() + 0.5 * np.tanh(move.velocity[:, 0].numpy() / 0.01)
    rows, moved = rows_of(move, push, give)
    holds, block = holds_of(rows), rows.motion.block
    force, expected = (filters.thin(signal, block) for signal in (torch.from_numpy(push), moved))
    free = ErrorEquations(rows).through_loop
    assert holds.give == pytest.approx(give, abs=2e-7)
    assert (holds.displacement(force, free(force * holds.free)) - expected).norm() < 0.25 * expected.norm()
    assert (free(force) - expected).norm() > 0.6 * expected.norm()


@pytest.mark.parametrize("samples", [50, 400])
def test_the_cost_of_a_stop_is_its_rest_and_its_jolt(move, samples):
    rows = rows_of(move, move.acceleration[:, 0].numpy(), 0.0)[0]
    jolt = stepped(np.full(1000, KI * STEP * samples), np.zeros(1000))[0]
    cost = holds_of(rows).cost(torch.tensor(samples / rows.motion.block)) * rows.motion.block
    assert cost == pytest.approx(samples + jolt @ jolt, rel=0.1)


def test_without_an_integrator_a_stop_costs_only_its_rest(move):
    rows = rows_of(move, move.acceleration[:, 0].numpy(), 0.0, integrates=False)[0]
    assert holds_of(rows).cost(torch.tensor(300)) == 300


def test_the_residual_of_the_force_that_ran_is_the_error_that_was_measured(move):
    push = move.acceleration[:, 0].numpy()
    rows, moved = rows_of(move, push, 0.0)
    part = ErrorEquations(rows)
    error = part.as_error(part.target - part.weigh(filters.thin(torch.from_numpy(push), rows.motion.block)))
    later = slice(len(moved) // 4, -300)
    assert (error + moved)[later].norm() < 0.01 * moved[later].norm()


def test_a_sensor_that_rings_on_a_body_that_sticks_is_not_in_motion(move):
    rows, _ = rows_of(move, np.zeros(len(move.position)), 0.0)
    recording, rest = rows.motion.recording, torch.from_numpy(resting(move))
    ringing = 2e-6 * torch.sin(2 * np.pi * 150 * move.time) * rest
    seen = replace(recording, position=recording.position + ringing[:, None])
    moving = Rows(Motion(seen, (0,), (False,)), rows.scope, 0).moving
    assert moving[rest[:: rows.motion.block]].mean() < 0.05 and moving[~rest[:: rows.motion.block]].mean() > 0.7


def test_an_axis_whose_setpoint_stands_still_gives_finite_equations(move):
    still = mapped(move, torch.zeros_like)
    part = ErrorEquations(rows_of(still, move.acceleration[:, 0].numpy(), 2e-6)[0])
    assert part.target.isfinite().all() and part.target.any()
