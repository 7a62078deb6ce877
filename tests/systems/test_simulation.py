import control
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import forward_ad

from gpsnap_torch import InputError, StateSpace
from gpsnap_torch.systems import Lifted, simulation
from gpsnap_torch.systems.kernel import simulate_compiled


def random_matrices(rng, states, inputs, outputs, batch=()):
    A = rng.standard_normal((*batch, states, states))
    if states:
        A *= 0.98 / abs(np.linalg.eigvals(A)).max(-1)[..., None, None]
    shapes = (states, inputs), (outputs, states), (outputs, inputs)
    return A, *(rng.standard_normal((*batch, *shape)) for shape in shapes)


def stepped(A, B, C, D, u):
    """The recursion itself; each matrix has time as its first dimension."""
    x, y = np.zeros(A.shape[-1]), []
    for k, sample in enumerate(u):
        y.append(C[k] @ x + D[k] @ sample)
        x = A[k] @ x + B[k] @ sample
    return np.array(y)


sizes = st.tuples(st.integers(0, 9), st.integers(1, 3), st.integers(1, 3))


@given(st.integers(0, 999), sizes, st.integers(2, 1500))
def test_agrees_with_python_control(seed, size, samples):
    rng = np.random.default_rng(seed)
    matrices, u = random_matrices(rng, *size), rng.standard_normal((samples, size[1]))
    expected = control.forced_response(control.ss(*matrices, 0.1), U=u.T, squeeze=False).outputs.T
    assert abs(StateSpace(*matrices, 0.1).simulate(u).numpy() - expected).max() <= 1e-10 * abs(expected).max()


@pytest.mark.parametrize(("own", "of_input"), [((3,), ()), ((), (2, 3)), ((2, 1), (3,)), ((3,), (2, 1)), ((3,), (3,))])
def test_batches_broadcast(own, of_input):
    rng = np.random.default_rng(0)
    matrices, u = random_matrices(rng, 4, 2, 3, own), rng.standard_normal((*of_input, 400, 2))
    y = StateSpace(*matrices, 1.0).simulate(u)
    batch = np.broadcast_shapes(own, of_input)
    for index in np.ndindex(batch):
        *single, signal = (np.broadcast_to(part, batch + part.shape[-2:])[index] for part in (*matrices, u))
        assert np.allclose(y[index], stepped(*(np.broadcast_to(M, (400, *M.shape)) for M in single), signal))


@pytest.mark.parametrize(("systems", "samples"), [(1, 600_001), (59, 10_001)])
def test_large_work_matches_its_closed_form(systems, samples):
    pole = np.linspace(0.9, 0.999, systems)[:, None]
    y = StateSpace(pole[..., None], [[1.0]], [[1.0]], [[0.0]], 1.0).simulate(np.ones((samples, 1)))
    assert np.allclose(y[..., 0], (1 - pole ** np.arange(samples)) / (1 - pole), rtol=1e-11)


@given(st.integers(0, 999), st.tuples(st.integers(0, 30), st.integers(1, 4), st.integers(1, 7)), st.integers(1, 90))
def test_the_compiled_kernel_follows_the_recursion(seed, size, samples):
    rng = np.random.default_rng(seed)
    matrices, u = random_matrices(rng, *size, (2,)), rng.standard_normal((2, 3, samples, size[1]))
    expected = stepped(*(np.broadcast_to(M[1], (samples, *M.shape[1:])) for M in matrices), u[1, 2])
    assert np.allclose(simulate_compiled(tuple(matrices), u)[0][1, 2], expected, rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize(("size", "samples"), [((1, 1, 1), 16), ((8, 1, 1), 1100), ((5, 3, 2), 77), ((30, 2, 7), 401)])
def test_the_compiled_gradients_are_those_of_autograd(size, samples, monkeypatch):
    rng = np.random.default_rng(samples)
    arrays = *random_matrices(rng, *size, (2, 1)), rng.standard_normal((2, 3, samples, size[1]))
    parts, of_y = (
        [torch.tensor(part, requires_grad=True) for part in arrays],
        rng.standard_normal((2, 3, samples, size[2])),
    )
    expected = torch.autograd.grad(StateSpace(*parts[:4], 1.0).simulate(parts[4]), parts, torch.tensor(of_y))
    monkeypatch.setattr(simulation, "_LARGE_WITH_GRADIENT", 0)
    for found, wanted in zip(
        torch.autograd.grad(StateSpace(*parts[:4], 1.0).simulate(parts[4]), parts, torch.tensor(of_y)),
        expected,
        strict=True,
    ):
        assert (found - wanted).abs().max() < 1e-10 * wanted.abs().max()


def test_the_compiled_kernel_has_every_kind_of_derivative(monkeypatch):
    monkeypatch.setattr(simulation, "_LARGE_WITH_GRADIENT", 0)
    rng = np.random.default_rng(1)
    A, B, C, D = random_matrices(rng, 2, 1, 1)
    parts = [torch.tensor(part, requires_grad=True) for part in (A / 2, B, C, D, rng.standard_normal((50, 1)))]

    def twice(*parts):
        system = StateSpace(*parts[:4], 1.0)
        return system.simulate(system.simulate(parts[4]))

    assert torch.autograd.gradcheck(twice, parts, check_forward_ad=True, check_batched_grad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(twice, parts, check_fwd_over_rev=True, fast_mode=True)
    scales = torch.tensor([1.0, 3.0], dtype=torch.float64)
    for scaled in (lambda k: twice(*parts[:4], k * parts[4]), lambda k: k * twice(*parts)):
        assert torch.allclose(torch.func.vmap(scaled)(scales), scales[:, None, None] * twice(*parts))


def test_large_work_keeps_its_derivatives_and_names_a_bad_sample():
    system, u = StateSpace([[0.5]], [[1.0]], [[1.0]], [[0.0]], 1.0), torch.ones(2**19 + 5, 1, dtype=torch.float64)
    with forward_ad.dual_level():
        assert forward_ad.unpack_dual(system.simulate(forward_ad.make_dual(u, u))).tangent[-1] == pytest.approx(2)
    assert torch.func.grad(lambda u: system.simulate(u)[-1, 0])(u)[-3:, 0].tolist() == [0.5, 1, 0]
    for where in (7, len(u) - 1):
        with pytest.raises(InputError, match=rf"first at index \({where}, 0\)"):
            system.simulate(u.index_fill(0, torch.tensor(where), np.nan))


@pytest.mark.parametrize("samples", [0, 1, 2])
def test_the_shortest_inputs(samples):
    y = StateSpace([[0.5]], [[1.0]], [[1.0]], [[2.0]], 1.0).simulate(np.ones((samples, 1)))
    assert y[:, 0].tolist() == [2.0, 3.0][:samples]


def test_a_held_step_into_a_double_integrator_is_neither_early_nor_late():
    mass = StateSpace([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], [[0]]).discretize(1e-3)
    assert np.allclose(mass.simulate([[0], [1], [1], [1]])[:, 0], [0, 0, 0.5e-6, 2e-6], rtol=1e-12, atol=0)


@given(st.integers(0, 999), sizes, st.integers(1, 70))
def test_varying_matrices_follow_the_recursion(seed, size, samples):
    rng = np.random.default_rng(seed)
    matrices, u = random_matrices(rng, *size, (samples,)), rng.standard_normal((2, samples, size[1]))
    y = StateSpace(*matrices, 1.0).simulate_varying(u)
    assert np.allclose(y[1], stepped(*matrices, u[1]), rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize(("method", "batch"), [("simulate", ()), ("simulate_varying", (170,))])
def test_gradients(method, batch):
    rng = np.random.default_rng(1)
    A, B, C, D = random_matrices(rng, 2, 1, 1, batch)
    parts = [torch.tensor(part, requires_grad=True) for part in (A / 2, B, C, D, rng.standard_normal((170, 1)))]
    assert torch.autograd.gradcheck(lambda *p: getattr(StateSpace(*p[:4], 1.0), method)(p[4]), parts, fast_mode=True)


def test_lifted_operators_match_their_dense_form():
    rng = np.random.default_rng(2)
    lifted = Lifted(StateSpace(*random_matrices(rng, 3, 2, 3, (4,)), 1.0), 30)
    u, y, dense = rng.standard_normal((30, 2)), rng.standard_normal((30, 3)), lifted.to_dense().numpy()
    assert np.allclose(lifted.apply(u).flatten(1), dense @ u.ravel())
    assert np.allclose(lifted.apply_transpose(y).flatten(1), y.ravel() @ dense)


@pytest.mark.parametrize("states", [0, 3])
@pytest.mark.parametrize("where", [0, 250, 499])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_bad_sample_is_named(states, where, value):
    A, B, C, D = random_matrices(np.random.default_rng(0), states, 1, 1)
    u = torch.zeros(500, 1, dtype=torch.float64).index_fill(0, torch.tensor(where), value)
    with pytest.raises(InputError, match=rf"NaN or infinity, first at index \({where}, 0\)"):
        StateSpace(0 * A, B, C, 0 * D, 1.0).simulate(u)


def test_wrong_shapes_and_continuous_systems_are_refused():
    with pytest.raises(InputError, match=r"B: expected shape \(..., 1, 1\)"):
        StateSpace([[0.5]], [[1], [1]], [[1]], [[0]], 1.0)
    with pytest.raises(InputError, match=r"samples, 1\), got \(5,\)"):
        StateSpace([[0.5]], [[1]], [[1]], [[0]], 1.0).simulate(np.ones(5))
    with pytest.raises(InputError, match="discretize"):
        StateSpace([[0.5]], [[1]], [[1]], [[0]]).simulate(np.ones((5, 1)))
