import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from gpsnap_torch import Campaign, InputError, SimulatedMachine, plan_move
from gpsnap_torch.plants import Gantry, lead_controller, paper_beam


def test_noise_is_seeded_and_positions_come_in_counts(beam):
    trial, controller = Campaign.create(None, "beam").ask(), beam[0].model.controller

    def error(**flaws):
        return SimulatedMachine(paper_beam(), controller, **flaws)(trial)

    assert torch.equal(error(noise=1e-8), error(noise=1e-8))
    assert (error(noise=1e-8, seed=1) - error()).std() == pytest.approx(1e-8, rel=0.1)
    counts = (trial.reference - error(resolution=1e-7)) / 1e-7
    assert np.allclose(counts, counts.round(), atol=1e-6)
    assert (error(resolution=1e-7) - error()).abs().max() < 2e-7


def test_an_unstable_position_is_named():
    machine = SimulatedMachine(paper_beam(), lead_controller(0.157, 12).discretize(1e-3, "tustin"))
    with pytest.raises(InputError, match=r"unstable at position \[0.25\]"):
        machine.loop([[0.0], [0.25]])


def test_a_path_that_stands_still_is_the_frozen_case(gantry):
    campaign, machine = gantry
    places = torch.tensor([[0.3, 2.0], [-0.5, 9.0]], dtype=torch.float64)
    move, force = campaign.reference, campaign.schedule().feedforward([0.0, 5.0])
    moving = machine.error_along(places[:, None].expand(-1, len(force), -1), move, force)
    assert np.allclose(moving, machine.loop(places).error(move.position, force), rtol=0, atol=1e-12)


def test_a_moving_carriage_agrees_with_an_ode_solver():
    """Freezing the plant over each sample is exact but for a term of second order, if it is frozen mid-sample."""
    gantry, misses = Gantry(modes=2), []

    def place(t):
        return np.stack([-0.5 + 10 * t, 5 + 0 * t], -1)

    def slope(t, x):
        system = gantry(place(np.asarray(t)))
        return system.A.numpy() @ x + system.B.numpy() @ [100.0, 5.0]

    end = solve_ivp(slope, (0, 0.04), np.zeros(8), "DOP853", rtol=1e-9, atol=1e-13).y[:, -1]
    for samples in (40, 80):
        step = 0.04 / samples
        frozen = gantry(place((np.arange(samples + 1) + 0.5) * step)).discretize(step)
        y = frozen.simulate_varying(np.tile([100.0, 5.0], (samples + 1, 1)))[-1].numpy()
        misses.append(abs(y / (frozen.C[-1].numpy() @ end) - 1).max())
    assert misses[0] < 1e-3
    assert misses[0] / misses[1] == pytest.approx(4, rel=0.2)


def test_a_moving_sensor_in_closed_loop_agrees_with_an_ode_solver(beam):
    controller, plant = beam[0].model.controller, paper_beam()
    move = plan_move(1e-5, 1e-3, 1e-2, 0.25, 20, 1e-3)
    path, force = np.linspace(0.05, 0.3, len(move.position))[:, None], 0.157 * move.acceleration.numpy()
    A, B, C, _ = (matrix.numpy() for matrix in plant(path).matrices)
    Ac, Bc, Cc, Dc = (matrix.numpy() for matrix in controller.matrices)
    x, z, errors = np.zeros(6), np.zeros(1), []
    for k, r in enumerate(move.position.numpy()):
        errors.append(r - C[k] @ x)
        push, z = B @ (Cc @ z + Dc @ errors[-1] + force[k]), Ac @ z + Bc @ errors[-1]
        x = solve_ivp(lambda _, x, push: A @ x + push, (0, 1e-3), x, "DOP853", args=(push,), rtol=1e-10, atol=1e-17).y[
            :, -1
        ]
    assert np.allclose(SimulatedMachine(plant, controller).error_along(path, move, force), errors, rtol=0, atol=1e-13)
