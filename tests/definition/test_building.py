import control
import numpy as np
import pytest
from common import preset

from gpsnap_torch import Campaign, SimulatedMachine
from gpsnap_torch.plants import paper_beam

HERTZ = np.array([0.5, 4.0, 20.0, 110.0])


def nominal(given=None, **tables):
    return Campaign.create(None, preset("beam") | tables, model=given).model


def test_every_form_of_one_controller():
    s = control.tf("s")
    lead = 10 + 2.8 * s / (1 + s / (10 * np.pi))
    sampled, space = control.c2d(lead, 1e-3, "tustin"), control.ss(lead)
    for table in [
        {"kp": 10.0, "kd": 2.8, "derivative_cutoff": 5.0},
        {"zeros": lead.zeros(), "poles": lead.poles(), "gain": lead.num[0][0][0] / lead.den[0][0][0]},
        {"numerator": sampled.num[0][0], "denominator": sampled.den[0][0], "discrete": True},
        {name: getattr(space, name) for name in "ABCD"},
    ]:
        ours = nominal(controller=table).controller.frequency_response(HERTZ)[:, 0, 0]
        assert np.allclose(ours, sampled(np.exp(2j * np.pi * HERTZ * 1e-3)), rtol=1e-9)


def test_a_pid_with_a_notch_and_a_low_pass():
    table = {
        "kp": 10.0,
        "ki": 3.0,
        "kd": 2.8,
        "derivative_cutoff": 5.0,
        "low_pass": {"frequency": 200.0, "damping": 0.7},
    }
    table["notches"] = [{"frequency": 110.0, "zero_damping": 0.05, "pole_damping": 0.5}]
    s = 2j / 1e-3 * np.tan(np.pi * HERTZ * 1e-3)
    n, p = s / (220 * np.pi), s / (400 * np.pi)
    expected = (
        (10 + 3 / s + 2.8 * s / (1 + s / (10 * np.pi))) * (n**2 + 0.1 * n + 1) / (n**2 + n + 1) / (p**2 + 1.4 * p + 1)
    )
    assert np.allclose(nominal(controller=table).controller.frequency_response(HERTZ)[:, 0, 0], expected, rtol=1e-9)


def test_a_measured_response_from_a_file_or_from_python_control(write):
    true, hertz = paper_beam()(0.1).discretize(1e-3), np.geomspace(0.5, 400, 150)
    G = true.frequency_response(hertz)[:, 0, 0].numpy()
    rows = "".join(f"{f};{20 * np.log10(abs(g))};{np.angle(g, deg=True)}\n" for f, g in zip(hertz, G, strict=True))
    table = {
        "file": write("Frequency [Hz];mag;phase\n" + rows.replace(".", ",")),
        "magnitude_db": "mag",
        "phase_deg": "phase",
    }
    for loop in (nominal(control.frd(G, 2 * np.pi * hertz, dt=1e-3)), nominal(model={"frequency_response": table})):
        assert np.allclose(loop.plant.frequency_response(HERTZ), true.frequency_response(HERTZ), rtol=1e-3, atol=0)


def test_mode_shapes_from_a_finite_element_table(beam, write):
    x = np.linspace(0, 0.5, 41)
    path = write("rho [mm],first\n" + "".join(f"{1000 * a},{np.cos(9 * a)}\n" for a in x))
    plant = {
        "mass": 0.157,
        "shapes": path,
        "modes": [{"frequency": 30.0, "damping": 0.1, "output": "first", "input": 4.0}],
    }
    machine = SimulatedMachine.from_config(preset("beam") | {"plant": plant}, beam[0].model.controller)
    s, omega = 2j * np.pi * 20, 60 * np.pi
    exact = 1 / (0.157 * s**2) + 4 * np.cos(9 * 0.123) / (s**2 + 0.2 * omega * s + omega**2)
    response = machine.loop([0.123]).plant.frequency_response([20.0]).item()
    assert response == pytest.approx(exact * (1 - np.exp(-s / 1000)) / (s / 1000), rel=1e-3)
