"""What campaigns reach, against the best that the true plant allows."""

import json

import accuracy
import gantry as gantry_study
import numpy as np
import pytest
import rough_axes
import torch
from common import learn, preset

from gpsnap_torch import StateSpace, compare
from gpsnap_torch.study import FAMILIES, random_case
from gpsnap_torch.systems import from_zeros_poles


@pytest.mark.parametrize(("trials", "seed"), [(8, 0), (8, 1), (12, 2), (16, 3)])
def test_the_beam_ends_within_five_percent_of_the_best(trials, seed):
    assert accuracy.beam(trials, seed) < 1.05


def test_best_is_the_least_squares_optimum(beam):
    campaign, machine = beam
    comparison = compare(campaign, machine, [0.01, 0.25])
    assert comparison.parameters["best"][:, 1].tolist() == pytest.approx([3.0e-6, 2.85503e-5], rel=0.02)
    assert comparison.norm("best")[1].item() == pytest.approx(1.8161e-5, rel=1e-4)


def test_the_papers_protocol_ends_where_an_independent_simulation_does():
    campaign, machine = learn("paper")
    assert sorted(result.position.item() for result in campaign.results[::7]) == pytest.approx(
        np.linspace(0.01, 0.49, 5)
    )
    assert compare(campaign, machine).worst_ratio() == pytest.approx(2.80, abs=0.02)
    assert campaign.assess().warnings == []


def test_the_stage_with_delay_reaches_its_published_parameters():
    assert (np.array(accuracy.stage()) < [1e-3, 0.03, 0.1]).all()


@pytest.mark.slow
def test_preview_removes_the_resonance():
    assert accuracy.preview(0)["times_below_best_snap"] > 8


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_a_random_plant_is_learned_from_a_mass_alone(family):
    case = random_case(500, family)
    case.config["model"]["modes"] = []
    campaign, machine = learn(case.config, case.plant, case.noise)
    assert compare(campaign, machine).worst_ratio() < 1.25
    assert (campaign.linear, campaign.assess().warnings) == (True, [])


def test_a_wave_is_not_taken_for_a_cubic():
    case = random_case(0, "lopsided", noisy=False)
    assert compare(*learn(case.config | {"placement": {"strategy": "chebyshev"}}, case.plant)).worst_ratio() < 1.06


@pytest.mark.slow
def test_units_change_nothing():
    ratios = [accuracy.in_units(mass) for mass in (1e-8, 1e3)]
    assert ratios[0] == pytest.approx(ratios[1], rel=1e-4)
    assert ratios[0] < 1.25


def test_compliance_that_changes_sign():
    config = preset("beam", plant={"builtin": "beam", "properties": {"damping": 0.1}})
    campaign, machine = learn(config | {"model": {"mass": 0.17}, "controller": {"bandwidth": 1.5, "design": "lead"}})
    assert campaign.schedule().predict([0.02, 0.25]).mean[:, 1].sign().tolist() == [-1, 1]
    assert compare(campaign, machine).worst_ratio() < 1.05


def test_friction_offset_and_encoder_counts():
    flaws, basis = {"coulomb": 3e-4, "offset": 1e-4, "resolution": 2e-8}, ["acceleration", "snap", "coulomb", "offset"]
    campaign, machine = learn(preset("beam", reference={"settle": 0.2}, plant=flaws, learning={"basis": basis}))
    assert campaign.schedule().predict(0.01).mean[2:].tolist() == pytest.approx([3e-4, 1e-4], rel=0.05)
    assert compare(campaign, machine).worst_ratio() < 1.05
    assert (campaign.linear, campaign.assess().warnings) == (True, [])


@pytest.mark.slow
def test_two_sigma_mostly_holds_the_best_parameters():
    covered = []
    for family in FAMILIES:
        case = random_case(501, family)
        campaign, machine = learn(
            case.config | {"learning": case.config["learning"] | {"max_trials": 16}}, case.plant, case.noise
        )
        assert campaign.schedule().positions.flatten().sort().values.diff().max() < 0.25  # none was left unchecked
        comparison = compare(campaign, machine)
        prediction = campaign.schedule().predict(comparison.positions)
        covered.append(((prediction.mean - comparison.parameters["best"]).abs() < 2 * prediction.std).double().mean())
    assert 0.85 < np.mean(covered) < 1


@pytest.fixture(scope="module")
def gantry():
    return learn("gantry")


@pytest.mark.slow
def test_the_gantry_on_another_move(gantry):
    figures = gantry_study.on_other_move(*gantry)
    worst = figures["worst_error"]
    assert 5 * worst["scheduled"] < min(worst["fixed"], worst["fixed snap"], worst["diagonal"])
    assert worst["scheduled"] < 1.25 * worst["best"]
    assert figures["ratio_at_each_position"]["median"] < 1.25


@pytest.mark.slow
def test_the_dynamic_form_helps_on_a_scanning_move(gantry, tmp_path):
    errors = gantry_study.scanning(*gantry, tmp_path / "scanning.png")
    assert 2 * errors["dynamic"][0] < errors["frozen"][0] < errors["fixed"][0] / 5


@pytest.mark.slow
def test_the_plate():
    assert gantry_study.on_plate()["worst_ratio"] < 1.5


def test_a_measured_response_as_the_model(public_data):
    folder = public_data / "stage_frf"
    encoders = [
        from_zeros_poles(*([complex(*root) for root in fit[key]] for key in ("zeros", "poles")), fit["gain"]).matrices
        for fit in json.loads((folder / "model_zpk.json").read_text())["outputs"]
    ]

    def plant(rho):
        return StateSpace(*(torch.stack(pair)[rho[..., 0].long()] for pair in zip(*encoders, strict=True)))

    columns = {"frequency": "freq_hz", "real": "re_y1", "imaginary": "im_y1"}
    config = {
        "sample_time": 4e-4,
        "positions": {"encoder": [0, 1]},
        "reference": {"distance": 0.01, "velocity": 0.05, "acceleration": 0.5, "jerk": 10, "snap": 400, "settle": 0.1},
        "controller": {"bandwidth": 5.0},
        "model": {"frequency_response": {"file": folder / "frf_position.csv", **columns}},
        "learning": {"basis": ["velocity", "acceleration", "jerk", "snap"]},
        "placement": {"allowed": [0, 1]},
    }
    campaign, machine = learn(config, plant, noise=1e-8)
    assert [result.position.item() for result in campaign.results] == [0, 0, 1, 1]
    assert campaign.results[-1].error.norm() < campaign.results[0].error.norm() / 100
    assert compare(campaign, machine).worst_ratio() < 1.01


@pytest.mark.parametrize(("friction", "bandwidth"), [(0.8, 15.0), (4.0, 8.0)])
def test_friction_that_sticks(friction, bandwidth):
    campaign, ratio = rough_axes.sticking(20, friction, bandwidth)
    (warning,) = campaign.assess().warnings
    assert not campaign.linear
    assert ratio < 2
    assert all(words in warning for words in ["`along`", '"friction" to the basis'])
