import numpy as np
import paper
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize, signal

from gpsnap_torch import ILCBF, Basis, InputError, Loop, StateSpace, plan_move
from gpsnap_torch.learning.moves.constraint import within_limit
from gpsnap_torch.plants import Gantry, pid_controller

N = 60
PSI = paper.BASIS.to_dense(paper.MOVE)


@given(st.integers(0, 999), st.tuples(*[st.sampled_from(["scalar", "samples", "matrix"])] * 3))
def test_the_update_minimises_the_papers_criterion(seed, kinds):
    rng, loop = np.random.default_rng(seed), paper.loop(0.1)
    weights, dense = [], []
    for kind, size in zip(kinds, (1.0, 1e-5, 1e-5), strict=True):
        root = rng.standard_normal((N, N))
        weights.append(size * {"scalar": rng.random(), "samples": rng.random(N), "matrix": root @ root.T / N}[kind])
        dense.append(weights[-1] if kind == "matrix" else weights[-1] * np.eye(N))
    psi, theta, e = rng.standard_normal((N, 3)) * [1e-4, 1, 1e4], rng.random(3) * [1e4, 1, 1e-4], rng.random(N) / 100
    (impulse,) = signal.dimpulse((*(M.numpy() for M in loop.process_sensitivity.matrices), 1), n=N)[1]
    J, (We, Wf, Wdf) = linalg.toeplitz(impulse[:, 0], np.zeros(N)) @ psi, dense
    R = J.T @ We @ J + psi.T @ (Wf + Wdf) @ psi
    L, Q = np.linalg.solve(R, J.T @ We), np.linalg.solve(R, J.T @ We @ J + psi.T @ Wdf @ psi)
    ours = ILCBF(loop, psi[:, None], error_weight=weights[0], force_weight=weights[1], change_weight=weights[2])
    assert np.allclose(ours.update(theta, e[:, None]), L @ e + Q @ theta, rtol=1e-10, atol=0)
    assert np.allclose(ours.L @ torch.tensor(e), L @ e, rtol=1e-9, atol=0)
    assert np.allclose(ours.Q @ torch.tensor(theta), Q @ theta, rtol=1e-9, atol=0)


def test_known_values_of_an_independent_simulation():
    parameters = paper.learn([0.01, 0.13, 0.25])[0][-1]
    assert parameters[:, 1].tolist() == pytest.approx([4.677e-6, 2.5266e-5, 2.85503e-5], rel=2e-4)
    assert parameters[2, 0].item() == pytest.approx(0.155114, rel=1e-5)


def test_the_convergence_check():
    learner = ILCBF(paper.loop(0.25), PSI)
    check = learner.convergence(paper.loop([0.01, 0.25]))
    assert check.rate.tolist() == pytest.approx([0.59, 0], abs=0.01)
    assert check.converges.all()
    assert check.monotonic[1]
    assert (check.force_gain >= check.rate).all()
    A, B, C, D = paper.loop(0.25).plant.matrices
    assert not learner.convergence(Loop(StateSpace(A, -B, C, D, 1e-3), paper.CONTROLLER)).converges


def test_dependent_columns_are_named():
    basis = Basis(["acceleration", "snap", "twice"], custom={"twice": lambda move: 2 * move.snap})
    with pytest.raises(InputError, match=r"^'snap', 'twice' cannot be learned"):
        ILCBF(paper.loop(0.25), basis.to_dense(paper.MOVE), names=basis.names)


def test_columns_of_an_axis_that_stands_still_are_named():
    controller = pid_controller(Gantry().mass([0, 0]), 5).discretize(1e-3, "tustin")
    basis, move = Basis(["snap"], axes=["y", "yaw"]), plan_move([0.1, 0], 0.5, 5, 100, 3000, 1e-3)
    with pytest.raises(InputError, match=r"^'snap\[y,yaw\]', 'snap\[yaw,yaw\]' cannot be learned"):
        ILCBF(Loop(Gantry()([0, 0]).discretize(1e-3), controller), basis.to_dense(move), names=basis.names)


def test_gradients_reach_the_position_and_the_weights():
    def learned(position, weight):
        learner = ILCBF(paper.loop(position / 2), PSI[:80], force_weight=1e-5 * weight)
        return learner.run(paper.loop(position), paper.MOVE.position[:80], 3)[0][-1] * torch.tensor([10, 1e5])

    inputs = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in ([0.2], 1.0)]
    assert torch.autograd.gradcheck(learned, inputs)


@given(st.integers(0, 999))
def test_the_nearest_parameters_within_a_limit_agree_with_scipy(seed):
    rng = np.random.default_rng(seed)
    theta, metric, rows = (
        3 * rng.standard_normal(3),
        np.triu(rng.random((3, 3))) + np.eye(3),
        rng.standard_normal((9, 3)),
    )
    ours = within_limit(*map(torch.tensor, (theta, metric, rows))).numpy()
    limits = optimize.LinearConstraint(rows, -1, 1)
    best = optimize.minimize(lambda x: np.sum((metric @ (x - theta)) ** 2), np.zeros(3), constraints=limits, tol=1e-12)
    assert abs(rows @ ours).max() <= 1
    assert np.allclose(ours, best.x, atol=1e-4)
