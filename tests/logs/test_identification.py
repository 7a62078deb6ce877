from dataclasses import astuple

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from gpsnap_torch.errors import InputError
from gpsnap_torch.logs import identify, read_log

TRUE = np.array([2.5, 12.0, 1.5, -0.4])
TIME = np.arange(6000) * 1e-3


def sines(time, drift=0.0):
    """Position and exact force of a motion with three tones."""
    omega, size = np.array([[3.0], [7.7], [19.0]]), np.array([[0.02], [0.01], [0.002]])
    speed = (size * omega * np.cos(omega * time)).sum(0) + drift
    acceleration = -(size * omega**2 * np.sin(omega * time)).sum(0)
    force = TRUE @ [acceleration, speed, np.sign(speed), np.ones_like(time)]
    return (size * np.sin(omega * time)).sum(0) + drift * time, force


def values(result):
    return np.array(astuple(result)[:4])


@pytest.mark.parametrize(("count", "tolerance"), [(1e-12, 0.003), (1e-6, 0.003), (5e-5, 0.02)])
def test_recovers_the_terms_through_an_encoder(count, tolerance):
    position, force = sines(TIME)
    result = identify(TIME, np.round(position / count) * count, force)
    assert_allclose(values(result), TRUE, rtol=tolerance)
    assert result.relative_residual < 0.05


def test_a_delayed_position_does_not_pass_for_friction():
    assert_allclose(values(identify(TIME, sines(TIME - 0.001)[0], sines(TIME)[1])), TRUE, rtol=0.02)


def test_standstill_with_any_static_friction_is_left_out():
    phase = np.clip(TIME % 1 / 0.4, 0, 1) * 2 * np.pi
    size = np.array([0.02, -0.05, 0.08, -0.02, 0.05, -0.08])[TIME.astype(int)]
    speed, acceleration = size * (1 - np.cos(phase)), size * np.sin(phase) * 2 * np.pi / 0.4
    position = np.cumsum(speed) * 1e-3 - speed * 5e-4
    friction = np.where(np.abs(speed) > 1e-12, np.sign(speed), 0.8)
    force = TRUE @ [acceleration, speed, friction, np.ones_like(TIME)]
    assert_allclose(values(identify(TIME, position.round(7), force)), TRUE, rtol=0.01)


def test_standard_errors_match_the_scatter_under_coloured_noise():
    position, force = sines(TIME)
    noise = lfilter([0.05], [1, -0.98], np.random.default_rng(0).normal(size=(60, len(TIME))))
    results = np.array([astuple(identify(TIME, position, force + row))[:8] for row in noise])
    assert_allclose(results[:, 4:].mean(axis=0), results[:, :4].std(axis=0), rtol=0.3)


def test_the_result_does_not_depend_on_scale():
    position, force = sines(TIME)
    small = identify(TIME / 10, position * 1e-4, force * 1e-3)
    assert_allclose(values(small) / [0.1, 1, 1e-3, 1e-3], values(identify(TIME, position, force)), rtol=1e-6)


POSITION, FORCE = sines(TIME)
NOISE = np.random.default_rng(1).normal(size=(2, len(TIME)))


@pytest.mark.parametrize(
    ("signals", "message"),
    [
        ((TIME, *sines(TIME, drift=0.3)), "one direction only"),
        ((TIME, np.abs(TIME - 3), np.sign(TIME - 3)), "cannot separate .*viscous friction and Coulomb"),
        ((TIME, POSITION, -FORCE), "negative"),
        ((TIME, POSITION, NOISE[0]), "no clear mass"),
        ((TIME, NOISE[1], FORCE), "lost in the noise"),
        ((TIME, 0 * POSITION, FORCE), "position never changes"),
        ((TIME + (TIME > 3) * 0.002, POSITION, FORCE), "2 samples were lost"),
        ((0 * TIME, POSITION, FORCE), "does not advance"),
        ((TIME, POSITION, np.where(TIME == 1, np.nan, FORCE)), "force is empty.*sample 1000"),
        ((TIME, POSITION, FORCE[1:]), "record them together"),
        ((TIME[:9], POSITION[:9], FORCE[:9]), "at least 100 samples"),
        ((TIME, "position", FORCE), "Expected numbers"),
    ],
)
def test_refusals(signals, message):
    with pytest.raises(InputError, match=message):
        identify(*signals)


def flexible(top, residue):
    """Position and force of 12 kg with a mode at 60 Hz, under 40 tones from 1 Hz to `top`."""
    s = 2j * np.pi * np.linspace(1, top, 40)[:, None]
    force = np.exp(s * TIME + 1j * np.random.default_rng(0).uniform(0, 7, s.shape))
    response = 1 / (12 * s**2 + 20 * s) + residue / 12 / (s**2 + 22.6 * s + (120 * np.pi) ** 2)
    return (response * force).real.sum(0), force.real.sum(0)


@pytest.mark.parametrize(("top", "residue", "load"), [(55, -1, 0), (70, 1.5, 0), (200, -1, 0), (200, 1.5, 120)])
def test_a_resonance_is_named(top, residue, load):
    position, force = flexible(top, residue)
    with pytest.raises(InputError, match=r"explain .*\d+% of the force.*resonance.*below \d+ Hz"):
        identify(TIME, position, force + load)
    assert identify(TIME, *flexible(10, residue)).acceleration == pytest.approx(12, rel=0.03)


@pytest.mark.parametrize(
    ("other", "cause"),
    [(9 * np.sin(POSITION / 0.002), "follows the position"), (9 * np.sin(314 * TIME), "disturbance")],
)
def test_a_fit_that_explains_little_is_no_result(other, cause):
    with pytest.raises(InputError, match=r"explain only \d+% of the force.*" + cause):
        identify(TIME, POSITION, FORCE + other)
    assert identify(TIME, POSITION, FORCE + other / 10).acceleration == pytest.approx(TRUE[0], rel=0.05)


@pytest.mark.parametrize("stiffness", [30.0, 3000.0])
def test_a_spring_is_no_negative_mass(stiffness):
    result = identify(TIME, POSITION, FORCE + stiffness * POSITION)
    assert_allclose([*values(result), result.position], [*TRUE, stiffness], rtol=0.01)


def test_emps_benchmark(public_data):
    """The values published by Janot, Gautier and Brunot."""
    log = read_log(public_data / "emps" / "DATA_EMPS.mat")
    result = identify(log["qm"].time, log["qm"].values, 35.15065 * log["vir"].values)
    assert_allclose(values(result), [95.1089, 203.5034, 20.3935, -3.1648], rtol=0.02)
