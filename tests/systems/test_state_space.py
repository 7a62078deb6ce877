import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from gpsnap_torch import InputError, Loop, StateSpace
from gpsnap_torch.plants import ModalPlant, lead_controller, paper_beam
from gpsnap_torch.systems import as_system, fit_frequency_response, from_coefficients, from_zeros_poles

HERTZ = np.array([0.3, 1.0, 7.0, 40.0, 333.0])


def theirs(system):
    return control.ss(*(matrix.numpy() for matrix in system.matrices), system.sample_time or 0)


def response(system, hertz=HERTZ):
    """Of a python-control system, shaped like ours."""
    s = 2j * np.pi * hertz
    return np.moveaxis(system(np.exp(s * system.dt) if system.dt else s, squeeze=False), -1, 0)


def random_system(rng, states=4):
    A = 30 * rng.standard_normal((states, states)) - 100 * np.eye(states)
    return StateSpace(A, *(rng.standard_normal(shape) for shape in [(states, 2), (2, states), (2, 2)]))


@given(st.integers(0, 999), st.sampled_from([("zoh", "zoh"), ("tustin", "bilinear"), ("backward", "backward_diff")]))
def test_discretisation_agrees_with_scipy(seed, method):
    system = random_system(np.random.default_rng(seed))
    *expected, _ = signal.cont2discrete([matrix.numpy() for matrix in system.matrices], 1e-3, method[1])
    ours = system.discretize(1e-3, method[0]).frequency_response(HERTZ)
    assert np.allclose(ours, response(control.ss(*expected, 1e-3)), rtol=1e-9)


def test_sampling_keeps_the_meaning_of_the_states():
    A, B = np.array([[0, 1], [-4e6, -20]]), np.array([[0], [1]])
    expected = signal.cont2discrete((A, B, B.T, [[0]]), 1e-3)[:4]
    for ours, matrix in zip(StateSpace(A, B, B.T, [[0]]).discretize(1e-3).matrices, expected, strict=True):
        assert np.allclose(ours, matrix, rtol=1e-10, atol=0)


@given(st.integers(0, 999))
def test_feedback_with_feedthrough_on_both_sides(seed):
    rng = np.random.default_rng(seed)
    plant, controller = (random_system(rng).discretize(1e-3, "backward") for _ in range(2))
    loop, G, C = Loop(plant, controller), response(theirs(plant)), response(theirs(controller))
    S = np.linalg.inv(np.eye(2) + G @ C)
    assert np.allclose(loop.sensitivity.frequency_response(HERTZ), S)
    assert np.allclose(loop.process_sensitivity.frequency_response(HERTZ), S @ G)
    assert loop.is_stable() == (abs(control.feedback(theirs(plant), theirs(controller)).poles()) < 1).all()


def test_the_closed_loop_of_the_beam_agrees_with_python_control():
    plant, controller = paper_beam()(0.1).discretize(1e-3), lead_controller(0.157, 3).discretize(1e-3, "tustin")
    force = np.random.default_rng(0).standard_normal(3000)
    expected = control.forced_response(control.feedback(theirs(plant), theirs(controller)), U=force).outputs
    ours = Loop(plant, controller).process_sensitivity.simulate(force[:, None])[:, 0].numpy()
    assert abs(ours - expected).max() < 1e-10 * abs(expected).max()


@pytest.mark.parametrize("rate", [1e4, 1e5])
def test_a_heavy_stage_sampled_fast_keeps_its_response(rate):
    omega, s = 2 * np.pi * np.array([100, 250, 400]), 2j * np.pi
    plant = ModalPlant(25, omega / (2 * np.pi), 0.02, [[1, -1, 1]], [[0.04]] * 3)(0.0).discretize(1 / rate)
    exact = 1 / (25 * s**2) + (0.04 * np.array([1, -1, 1]) / (s**2 + 0.04 * omega * s + omega**2)).sum()
    hold = (1 - np.exp(-s / rate)) / (s / rate)
    assert plant.frequency_response([1.0]).item() == pytest.approx(exact * hold, rel=1e-6)
    assert plant.poles().abs().max() <= 1 + 1e-12


@pytest.mark.parametrize(("top", "bottom"), [([1, 1], [1, 0]), ([1e-16, 3e-16, 2e-16], [1, 5, 6]), ([0, 2], [0, 1, 3])])
def test_awkward_coefficients_survive_discretisation(top, bottom):
    s = 2j / 1e-3 * np.tan(np.pi * HERTZ * 1e-3)
    ours = from_coefficients(top, bottom).discretize(1e-3, "tustin").frequency_response(HERTZ)[:, 0, 0]
    assert np.allclose(ours, np.polyval(top, s) / np.polyval(bottom, s), rtol=1e-9, atol=0)


def test_a_delay_shifts_every_input():
    rng = np.random.default_rng(0)
    system, u = random_system(rng).discretize(1e-3), rng.standard_normal((50, 2))
    late = system.delay(3).simulate(u)
    assert not late[:3].any()
    assert np.allclose(late[3:], system.simulate(u)[:-3])


@pytest.mark.parametrize("step", [None, 1e-3])
def test_systems_of_other_libraries(step):
    zeros, poles = [0.5], [-0.3, 0.2 + 0.4j, 0.2 - 0.4j]
    ours, rate = from_zeros_poles(zeros, poles, 3.0, step), {"dt": step} if step else {}
    scipy, foreign = signal.ZerosPolesGain(zeros, poles, 3.0, **rate), control.zpk(zeros, poles, 3.0, **rate)
    for system in (ours, scipy, scipy.to_tf(), scipy.to_ss(), foreign, control.ss(foreign)):
        assert as_system(system).sample_time == step
        assert np.allclose(as_system(system).frequency_response(HERTZ), response(foreign), rtol=1e-9, atol=0)
    table = control.tf([[[1], [2, 1]], [[3], [1]]], [[[1, 2], [1, 5]], [[1, 1, 9], [1, 7]]], step or 0)
    assert np.allclose(as_system(table).frequency_response(HERTZ), response(table))


@pytest.mark.parametrize("rigid", [[0, 0], [0, -3], [-1 + 20j, -1 - 20j]], ids=["free", "viscous", "flexure"])
def test_a_noisy_frequency_response_is_fitted(rigid):
    true = from_zeros_poles([-4 + 150j, -4 - 150j], [*rigid, -6 + 200j, -6 - 200j], 0.5).discretize(1e-3).delay(1)
    hertz, rng = np.geomspace(0.5, 300, 200), np.random.default_rng(0)
    exact = true.frequency_response(hertz).numpy()
    noisy = exact * (1 + 0.01 * (rng.standard_normal(exact.shape) + 1j * rng.standard_normal(exact.shape)))
    assert (
        np.median(abs(fit_frequency_response(hertz, noisy, 1e-3).frequency_response(hertz).numpy() / exact - 1)) < 0.005
    )


def test_mistakes_are_named():
    system = random_system(np.random.default_rng(0))
    for mistake, message in [
        (lambda: system.discretize(1e-3, "tustn"), "did you mean 'tustin'"),
        (lambda: system.discretize(1e-3).discretize(2e-3), "equal sample times"),
        (lambda: from_coefficients([1, 0, 0], [1, 1]), "not causal"),
        (lambda: from_zeros_poles([], [1j], 1), "conjugate"),
        (lambda: Loop(from_coefficients([1], [1]), from_coefficients([-1], [1])), "ill posed"),
    ]:
        with pytest.raises(InputError, match=message):
            mistake()
