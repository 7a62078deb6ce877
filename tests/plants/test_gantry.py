import numpy as np
import pytest
from scipy.linalg import eigh

from gpsnap_torch import ILCBF, Basis, Loop, plan_move
from gpsnap_torch.plants import Gantry, pid_controller


def finite_elements(gantry, carriage, payload, elements=32):
    """Hermite beam elements with lumped masses at nodes. Returns M, K, B and C."""
    h, size = gantry.length / elements, 2 * elements + 2
    scale = np.outer([1, h, 1, h], [1, h, 1, h])
    k = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) * scale / h**3
    m = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) * scale / 420
    M, K = np.zeros((2, size, size))
    for start in range(0, size - 2, 2):
        M[start : start + 4, start : start + 4] += gantry.beam_mass / elements * m
        K[start : start + 4, start : start + 4] += gantry.bending_stiffness * k
    left, tool, right = np.eye(size)[[0, 2 * round(carriage / h + elements / 2), -2]]
    M += np.diag(gantry.drive_mass * (left + right) + (gantry.carriage_mass + payload) * tool)
    yaw = (right - left) / gantry.length
    return M, K, np.stack([(left + right) / 2, yaw], 1), np.stack([tool, yaw])


@pytest.mark.parametrize("position", [(0.0, 0.0), (0.3, 10.0), (-0.65, 4.0)])
def test_modes_and_response_agree_with_finite_elements(position):
    gantry = Gantry(damping=0.0)
    M, K, B, C = finite_elements(gantry, *position)
    hertz = np.sqrt(eigh(K, M)[0][2:4]) / (2 * np.pi)
    assert np.allclose(gantry.frequencies(position)[:2], hertz, rtol=[0.003, 0.015])
    assert np.allclose(Gantry(modes=30).frequencies(position)[:2], hertz, rtol=2e-4)
    expected = C @ np.linalg.solve(K - (2 * np.pi * 30) ** 2 * M, B)
    assert abs(gantry(position).frequency_response([30.0])[0].numpy() - expected).max() < 1e-3 * abs(expected).max()


def test_closed_form_limits():
    def first(**changes):
        return Gantry(modes=30, **changes).frequencies([0.0, 0.0])[0].item() * 2 * np.pi

    unit = np.sqrt(1.3e5 / (11 * 1.6**3))
    assert first(drive_mass=0, carriage_mass=0) == pytest.approx(4.730041**2 * unit, rel=1e-6)  # free-free
    assert first(drive_mass=1e6, carriage_mass=0) == pytest.approx(np.pi**2 * unit, rel=1e-3)  # simply supported
    three_masses = np.sqrt(48 * 1.3e5 / 1.6**3 * (1 / 10 + 1 / 16))
    assert first(beam_mass=1e-3) == pytest.approx(three_masses, rel=1e-3)


def test_the_carriage_moves_the_centre_of_mass():
    x, carried = 0.4, 13.0
    total, inertia = 27 + carried, 11 * 1.6**2 / 12 + 16 * 0.8**2
    assert np.allclose(Gantry().mass([x, 3.0]), [[total, (carried - total) * x], [carried * x, inertia]])


def test_the_presets_controller_is_stable_everywhere(gantry):
    everywhere = np.stack(np.meshgrid(np.linspace(-0.65, 0.65, 53), np.linspace(0, 10, 11)), -1)
    assert gantry[1].loop(everywhere).is_stable().all()


def test_slow_moves_learn_the_mass_and_compliance_matrices():
    gantry, position, step = Gantry(damping=0.005), [0.3, 5.0], 1e-3
    controller = pid_controller(gantry.mass(position), 3.0).discretize(step, "tustin")
    loop = Loop(gantry(position).discretize(step, "tustin"), controller)  # adds no delay, which would act as snap
    move = plan_move([0.5, 0.1], [0.3, 0.06], [0.5, 0.1], [1.5, 0.3], [8.0, 1.6], step, settle=0.5)
    theta = ILCBF(loop, Basis(["acceleration", "jerk", "snap"], axes="ab").to_dense(move)).run(loop, move.position, 2)[
        0
    ]
    mass, _, snap = theta[-1].view(3, 2, 2)
    assert np.allclose(mass, gantry.mass(position), rtol=1e-5)
    warping = gantry.mass(position) * step**2 / 6  # Tustin's s² is too large by a factor 1 − (sT)²/6
    assert np.allclose(snap + warping, gantry.snap_limit(position), rtol=0.03, atol=0.005 * snap.abs().max())
