"""Measured frequency responses. The fixtures, and `exact`, describe a 12 kg stage."""

import json
import math
import re
from pathlib import Path

import control
import numpy as np
import pytest
import responses
import torch
from common import preset
from hypothesis import given
from hypothesis import strategies as st

from gpsnap_torch import Campaign, InputError, Loop
from gpsnap_torch.campaign.definition import nominal
from gpsnap_torch.cli.model import show_fit
from gpsnap_torch.config import read_config
from gpsnap_torch.plants import Gantry, pid_controller
from gpsnap_torch.plants.configured.response import from_python_control, read_response
from gpsnap_torch.plants.configured.response_units import response_unit
from gpsnap_torch.systems.fitting import fit_measured
from gpsnap_torch.systems.measured import measure

FILES = Path(__file__).parents[1] / "fixtures" / "responses"
STEP, HERTZ = 5e-4, np.geomspace(2, 900, 60)
STAGE = {
    "sample_time": STEP,
    "positions": {"x": [0.0, 0.4]},
    "reference": {"distance": 0.01, "velocity": 0.1, "acceleration": 2, "jerk": 100, "snap": 1e4, "settle": 0.05},
    "controller": {"kp": 16000.0, "kd": 700.0, "derivative_cutoff": 40.0},
}
PARTS, POLAR = {"real": "re", "imaginary": "im"}, {"magnitude_db": "magnitude", "phase_deg": "phase"}


def exact(hertz=HERTZ, lag=STEP / 2):
    s, omega = 2j * np.pi * hertz, 2 * np.pi * 80
    return (1 / s**2 + 0.5 / (s**2 + 0.06 * omega * s + omega**2)) / 12 * np.exp(-s * lag)


def noise(shape, seed=0):
    return np.random.default_rng(seed).standard_normal((*shape, 2)) @ [1, 1j] / math.sqrt(2)


def config(file, keys=PARTS, **tables):
    return read_config(STAGE | {"model": {"frequency_response": {"file": file} | keys}} | tables)


def loop_of(response, hertz=HERTZ, dt=STEP, tables=STAGE):
    return nominal.nominal_loop(read_config(tables), control.frd(response, 2 * np.pi * hertz, dt=dt), None)


@pytest.fixture
def table(write):
    def save(header, *columns):
        return write("\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))]))

    return save


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("good.csv", PARTS),
        ("phase_rad.csv", POLAR),
        ("mm_per_N.csv", PARTS),
        ("accelerance.csv", PARTS),
        ("magnitude_linear.csv", POLAR),
        ("rad_per_s.csv", PARTS),
        ("analyser_header.csv", {"frequency": "'", "real": "Ch A (Real)", "imaginary": "Ch A (Imag.)"}),
        ("beside_string.mat", {"frequency": "f", "real": "H_re", "imaginary": "H_im"}),
    ],
)
def test_exports_in_any_unit_read_as_position_per_force(name, keys):
    data = read_response(config(FILES / f"frf_{name}", keys).model.frequency_response, STEP)
    assert data.hertz[[0, -1]] == pytest.approx([2, 900])
    assert data.response[0].item() == pytest.approx(exact(2.0), rel=1e-3)


@pytest.mark.parametrize(
    ("name", "keys", "tables"),
    [
        ("phase_rad.csv", POLAR, {}),
        ("starts_at_20Hz.csv", PARTS, {}),
        ("starts_at_20Hz.csv", PARTS, {"controller": {"bandwidth": 15.0}}),
    ],
)
def test_exports_of_the_stage_ask_for_its_mass(name, keys, tables):
    trial = Campaign.create(None, config(FILES / f"frf_{name}", keys, **tables)).ask()
    assert trial.parameters[0].item() == pytest.approx(12, rel=0.02)
    assert trial.feedforward.abs().max().item() == pytest.approx(24, rel=0.05)


def test_random_responses_give_the_mass_or_a_refusal(tmp_path):
    """`python experiments responses` runs hundreds."""
    accepted = [ratio for seed in range(5) if not isinstance(ratio := responses.first_mass(seed, tmp_path), str)]
    assert len(accepted) >= 4
    assert accepted == pytest.approx([1] * len(accepted), abs=0.25)


@pytest.mark.parametrize(
    ("spellings", "size", "derivatives"),
    [
        ("m/N; m / N; M/N; m·N⁻¹; m N^-1; m*N**-1; [m]/[N]; m per N; rad/Nm; rad/(N·m); rad/N-m; m/A; 1 m/N", 1, 0),
        ("µm/N; um/N; mm/kN; 1e-6 m/N; nm/mN; µrad/Nm", 1e-6, 0),
        ("in/lbf; in/lb", 0.0254 / 4.4482216, 0),
        ("deg/Nm; °/N.m", math.pi / 180, 0),
        ("m/s/N; (m/s)/N; m/(N s); m/Ns; m/N·s; ms^-1/N; rad/s/Nm", 1, 1),
        ("m/s^2/N; (m/s²)/N; m/s2/N; ms⁻²/N; m/Ns²; m/(N*s^2); 1/kg; kg^-1; m/s/s/N; 1/(kg m²)", 1, 2),
        ("g/N; G/N; 1000 mg/N", 9.80665, 2),
    ],
)
def test_spellings_of_units(spellings, size, derivatives):
    for spelling in spellings.split("; "):
        assert response_unit(spelling) == (pytest.approx(size), derivatives, False), spelling


@given(st.text("mNsgk/()^-12 .*e²", max_size=12))
def test_any_text_is_a_unit_or_none(text):
    unit = response_unit(text)
    assert unit is None or (unit.size > 0 and unit.derivatives in (0, 1, 2))


def test_keys_say_what_the_file_does_not(table):
    G, s = exact(), 2j * np.pi * HERTZ
    mobility, decibels = G * s * 1e3, 20 * np.log10(abs(G) * 1e6)
    for header, columns, keys in [
        ("a,b", [abs(mobility), np.angle(mobility)], {"magnitude": "a", "phase_rad": "b", "unit": "mm/s/N"}),
        ("a [dB],b", [decibels, np.angle(G, deg=True)], {"magnitude": "a", "phase_deg": "b", "unit": "um/N"}),
        ("a [um/N],b", [decibels, np.angle(G, deg=True)], {"magnitude_db": "a", "phase_deg": "b"}),
        ("a [counts/N],b", [2e6 * G.real, 2e6 * G.imag], {"real": "a", "imaginary": "b", "unit": "0.5 um/N"}),
        ("a [N/mm],b [N/m]", [(1e-3 / G).real, (1 / G).imag], {"real": "a", "imaginary": "b"}),
        ("a [kg],b", [(1 / G / s**2).real, (1 / G / s**2).imag], {"real": "a", "imaginary": "b"}),
    ]:
        path = table(f"frequency,{header}", *(column[::-1] for column in [HERTZ * 60, *columns]))
        data = read_response(config(path, keys | {"frequency_unit": "rpm"}).model.frequency_response, STEP)
        assert np.allclose(data.hertz, HERTZ)
        assert np.allclose(data.response[:, 0, 0], G, rtol=1e-9, atol=0), header


@pytest.mark.parametrize(
    ("header", "parts", "keys", "message"),
    [
        ("frequency,magnitude,phase", lambda G: (20 * np.log10(abs(G)), np.angle(G)), POLAR, "phase_rad"),
        ("frequency,magnitude,phase", lambda G: (abs(G), np.angle(G, deg=True)), POLAR, "linear magnitude"),
        ("frequency,re [V/V],im", lambda G: (G.real, G.imag), PARTS, "'V/V', which is no position"),
        ("frequency,re [dB],im [deg]", lambda G: (G.real, G.imag), PARTS, "as a magnitude and a phase"),
        ("frequency [s],re,im", lambda G: (G.real, G.imag), PARTS, "no frequency"),
        ("omega,re,im", lambda G: (G.real, G.imag), PARTS | {"frequency": "omega"}, "frequency_unit"),
        ("frequency,re,im", lambda G: (G.real, G.imag), PARTS | {"coherence": "frequency"}, "no coherence"),
        ("frequency,re,im", lambda G: (G.real, G.imag), PARTS | {"band": [2, 3]}, "check the band"),
        ("frequency,re,im", lambda G: (-G.real, -G.imag), PARTS, "negative mass, -12"),
        ("frequency,re,im", lambda G: (G.real, -G.imag), PARTS, "sign of the phase"),
        ("frequency,re,im", lambda G: (1e3 * G.real, 1e3 * G.imag), PARTS, "unstable .* mass is 0.0"),
        ("frequency,re,im", lambda G: (noise(G.shape).real, noise(G.shape).imag), PARTS, "lost in noise"),
    ],
)
def test_a_doubtful_file_is_refused_with_the_cause(table, tmp_path, header, parts, keys, message):
    with pytest.raises(InputError, match=rf"log\.csv.*{message}"):
        Campaign.create(tmp_path / "run", config(table(header, HERTZ, *parts(exact())), keys))
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("start", [55, 250])
def test_a_response_that_hides_the_first_mode_is_refused(start):
    """Above the mode the stage shows 8 kg."""
    hertz = np.geomspace(start, 900, 60)
    with pytest.raises(InputError, match="from a lower frequency"):
        loop_of(exact(hertz) * (1 + 0.02 * noise(hertz.shape)), hertz)


def test_coherence_or_a_band_leaves_biased_points_out(table):
    coherence = 1 / (1 + (8 / HERTZ) ** 12)
    G = np.append(np.nan, exact() * coherence)
    path = table("frequency,re,im,coh [%]", [0, *HERTZ], G.real, G.imag, [0, *100 * coherence])
    with pytest.raises(InputError, match=r"misses the response .*band"):
        nominal.nominal_loop(config(path), None, None)
    for keys in ({"coherence": "coh"}, {"band": [12, 500]}):
        fit = nominal.nominal_loop(config(path, PARTS | keys), None, None).fit
        assert fit.mass.item() == pytest.approx(12, rel=0.03)
        assert fit.band[0] > 8


def test_stray_lines_get_no_poles():
    hertz = np.geomspace(3, 300, 150)
    response = exact(hertz) * (1 + 0.005 * noise(hertz.shape))
    response[[0, 30, 91]] *= [0.5, 2j, 3]
    loop = loop_of(response, hertz)
    assert np.allclose(loop.plant.frequency_response(hertz)[:, 0, 0], exact(hertz), rtol=0.02, atol=0)


def test_a_response_that_ends_far_below_the_crossover_is_refused():
    hertz = np.geomspace(0.2, 2, 20)
    with pytest.raises(InputError, match=r"only up to 2 Hz.* seems to be 12"):
        loop_of(exact(hertz), hertz)


def test_the_band_ends_at_the_noise_floor():
    hertz = np.arange(0.5, 600, 0.5)
    fit = loop_of(exact(hertz) + 1e-7 * noise(hertz.shape), hertz).fit
    assert fit.mass.item() == pytest.approx(12, rel=0.01)
    assert 80 < fit.band[1] < 220  # the response sinks below the floor at 190 Hz


def test_two_coupled_axes_in_their_own_units(table):
    true, hertz = Gantry()(torch.tensor([0.3, 5.0]).double()), np.geomspace(3, 450, 120)
    G = true.discretize(1e-3).frequency_response(hertz).numpy().reshape(-1, 4).T
    G = G * (1 + 0.02 * noise(G.shape)) * [[1e3], [1e3], [1e6], [1e6]]
    keys = {"real": list("abcd"), "imaginary": list("efgh"), "unit": ["mm/N", "mm/Nm", "urad/N", "urad/Nm"]}
    keys["file"] = table("frequency,a,b,c,d,e,f,g,h", hertz, *G.real, *G.imag)
    fit = nominal.nominal_loop(read_config(preset("gantry") | {"model": {"frequency_response": keys}}), None, None).fit
    mass = -np.linalg.inv(true.frequency_response([0.1])[0].numpy()).real / (0.2 * np.pi) ** 2
    assert np.allclose(fit.mass, mass, rtol=0.02, atol=0.1)


def test_python_control_data_follow_their_sample_time():
    for response, dt in [(exact(lag=0), 0), (exact(), STEP), (exact(), None), (exact(), True)]:
        data = from_python_control(control.frd(response, 2 * np.pi * HERTZ, dt=dt), STEP)
        assert np.angle(data.response[:, 0, 0] / exact()) == pytest.approx(0, abs=1e-9)
    with pytest.raises(InputError, match=r"sample time of 0\.005 s and the campaign one of 0\.0005 s"):
        loop_of(exact(), dt=5e-3)


def test_a_controller_by_bandwidth_needs_one_fit_and_keeps_the_delay(monkeypatch):
    calls, file = [], {"file": FILES / "frf_good.csv"} | PARTS
    monkeypatch.setattr(nominal, "fit_measured", lambda *given: calls.append(1) or fit_measured(*given))
    tables = STAGE | {"controller": {"bandwidth": 15.0}, "model": {"frequency_response": file, "delay_samples": 2}}
    loop = nominal.nominal_loop(read_config(tables), None, None)
    assert len(calls) == 1
    assert loop.plant.frequency_response([30.0]).item() == pytest.approx(exact(30.0, 2.5 * STEP), rel=0.01)
    assert abs(loop.controller.frequency_response([15.0]).item()) == pytest.approx(12 * (30 * np.pi) ** 2, rel=0.02)


def test_ask_shows_the_fit_until_a_trial_is_told(gpsnap, write):
    model = {"frequency_response": {"file": str(FILES / "frf_noise_floor.csv")} | PARTS}
    shown = gpsnap("ask", "run", "--config", write(json.dumps(STAGE | {"model": model}), "stage.json"))
    assert re.search(r"mass: +12\.\d kg\n +band: +4\.00 Hz to \d\d\.\d Hz\n +misfit: +\d+%", shown)
    figures = json.loads(gpsnap("ask", "run", "--json"))["model"]
    assert figures["mass"] == [[pytest.approx(12, rel=0.02)]]
    assert Path(figures["plot"]).read_bytes().startswith(b"\x89PNG")
    campaign = Campaign.open("run")
    campaign.tell(trial := campaign.ask(), campaign.model.error(trial.reference, trial.feedforward), accept=True)
    assert show_fit(Path("run"), campaign) == {}


def test_a_real_stage(public_data):
    """Its authors' model has a mass of 0.515 kg and modes at 30.5, 89.2 and 298 Hz, and misfits by 15% or more."""
    columns = np.loadtxt(public_data / "stage_frf" / "frf_position.csv", delimiter=",", skiprows=1)
    controller, data = pid_controller(0.5, 5).discretize(1e-3), measure(columns[:, 0], columns[:, 1:3] @ [1, 1j], 1e-3)
    model, fit = fit_measured(data, 1e-3, lambda plant: Loop(plant, controller))
    modes = model.poles().log().abs().numpy() / (2e-3 * np.pi)
    assert (fit.mass.item(), fit.misfit < 0.1) == (pytest.approx(0.515, rel=0.05), True)
    assert all(abs(modes / hertz - 1).min() < 0.02 for hertz in (30.5, 89.2, 298))
