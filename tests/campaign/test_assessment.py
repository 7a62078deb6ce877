"""What a campaign of short moves says of its own schedule, and when it stops."""

from dataclasses import replace

import numpy as np
import pytest
import rough_axes
from common import learn, preset

from gpsnap_torch import Campaign, InputError, compare
from gpsnap_torch.config import read_config
from gpsnap_torch.study import FAMILIES, random_case
from gpsnap_torch.study.case import overridden, start


def said(campaign):
    return " ".join(campaign.assess().warnings)


def test_the_stages_are_close_to_the_true_errors():
    campaign, machine = learn(preset("beam", learning={"max_trials": 12}))
    assessment, comparison = campaign.assess(), compare(campaign, machine, campaign.schedule().positions)
    true = comparison.errors["scheduled"].square().mean().sqrt().item()
    assert list(assessment.stages) == ["constant gains", "with scheduling"]
    assert assessment.stages["with scheduling"] == pytest.approx([true], rel=0.05)
    assert np.allclose([error for error, _ in assessment.traces], comparison.errors["scheduled"], atol=0.5 * true)
    # Constant gains cannot beat the best of them on the true plant, and should come near it.
    errors, parameters = comparison.errors["scheduled"].flatten(), comparison.parameters["scheduled"]
    loop, columns = machine.loop(comparison.positions), campaign.definition.problem.psi.movedim(-1, 0)[:, None]
    response = loop.process_sensitivity.simulate(columns)
    unforced = errors + (response * parameters.T[..., None, None]).sum(0).flatten()
    scaled = response.flatten(1) / response.flatten(1).norm(dim=1, keepdim=True)
    least = (np.linalg.lstsq(scaled.T, unforced)[1].item() / len(unforced)) ** 0.5
    assert least < assessment.stages["constant gains"][0] < 1.15 * least
    assert (assessment.warnings, assessment.gain < 0.01) == ([], True)


def test_little_is_claimed_from_two_positions():
    assessment = learn(preset("beam", learning={"max_trials": 3}))[0].assess()
    assert (assessment.stages, assessment.gain, assessment.traces) == ({}, None, [])


def test_the_gantry_gets_no_warning(gantry):
    assert said(gantry[0]) == ""


def test_cross_terms_that_the_basis_lacks_are_not_taken_for_cogging():
    campaign, _ = learn(preset("gantry", learning={"max_trials": 7, "structure": "diagonal"}))
    assert campaign.results[3].position.tolist() != campaign.results[0].position.tolist()  # nothing seemed amiss
    assert "cogging" not in said(campaign)


def test_a_shaking_floor_is_noise():
    campaign, ratio = rough_axes.floor(seed=0)
    assert (campaign.linear, said(campaign)) == (True, "")
    assert ratio < 1.25


@pytest.mark.parametrize("name", ["cogging", "stage"])
def test_cogging_is_named_with_its_remedy(name):
    warnings = said(learn(rough_axes.short_moves(name, trials=14))[0])
    assert all(words in warnings for words in ["probably cogging", "`along`", '"cogging" to the basis'])


def test_a_term_that_the_basis_lacks_is_named_and_not_taken_for_cogging():
    config = rough_axes.short_moves("air", trials=6)
    config["learning"]["basis"] = ["acceleration", "jerk"]
    warnings = said(learn(config)[0])
    assert '"snap" in the basis' in warnings
    assert "cogging" not in warnings


@pytest.mark.parametrize("noise", [0.0, 1e-8])
def test_a_machine_that_does_not_vary_is_told_that_constant_gains_will_do(noise):
    config = preset("beam", learning={"max_trials": 6})
    (warning,) = learn(config | {"plant": config["model"] | {"mass": 0.15, "noise": noise}})[0].assess().warnings
    assert "constant gains will do" in warning


def test_a_schedule_that_cannot_follow_the_machine_says_so(beam):
    def rippled(rho):
        return beam[1].plant(0.25 + 0.24 * (977 * rho).sin())

    warnings = said(learn(preset("beam", learning={"max_trials": 8}), rippled, noise=1e-8)[0])
    assert "no better than constant gains" in warnings
    assert "cogging" not in warnings
    only = preset("beam", learning={"max_trials": 8}, placement={"allowed": [0.1, 0.2, 0.3, 0.4]})
    assert "no better" not in said(learn(only, rippled, noise=1e-8)[0])


def test_the_beam_stops_when_little_is_left_to_gain():
    campaign, machine = learn("beam")
    assert campaign.finished == "further trials would gain too little"
    assert len(campaign.results) <= 10
    assert compare(campaign, machine).worst_ratio() < 1.02
    campaign.reconfigure(preset("beam"))
    assert campaign.ask() is not None


@pytest.mark.parametrize(
    ("peak", "reason"), [(3e-6, "the specification is met"), (1e-6, "the budget of trials is spent")]
)
def test_a_specification_ends_the_campaign_only_if_it_holds(peak, reason):
    campaign, machine = learn(preset("beam", learning={"max_trials": 9}, specification={"peak": peak}))
    assert campaign.finished == reason
    assert (compare(campaign, machine).errors["scheduled"].abs().max() < peak) == ("met" in reason)


def test_the_papers_protocol_keeps_its_budget():
    assert read_config("paper").learning.min_gain is None
    with pytest.raises(InputError, match="min_gain has no effect"):
        Campaign.create(None, preset("paper", learning={"min_gain": 0.02}))


def test_what_the_drive_adds_by_itself_is_not_learned_again(beam):
    config = preset("beam", learning={"max_trials": 8})
    config["controller"][0]["setpoint"] = {"acceleration": 0.1}
    campaign = Campaign.create(None, config)
    built_in = 0.1 * campaign.reference.acceleration
    while trial := campaign.ask():
        campaign.tell(trial, beam[1].loop(trial.position).error(trial.reference, trial.feedforward + built_in))
    x = np.linspace(0.01, 0.49, 9)
    assert np.allclose(
        campaign.schedule().predict(x).mean[:, 0] + 0.1, beam[0].schedule().predict(x).mean[:, 0], rtol=1e-3
    )
    assert len(campaign.schedule().positions) == 7


def test_the_interval_holds_the_error_of_one_more_trial():
    held, widths = [], []
    for seed in range(40, 43):
        case = random_case(seed, FAMILIES[seed % 4])
        campaign, machine = start(case, overridden(case.config, {"learning": {"max_trials": 9}}))
        while trial := campaign.ask():
            campaign.tell(trial, machine(trial))
            interval = campaign.assess().interval
            assert (interval is None) == (len(campaign.schedule().positions) == 1)
            for low, high in interval or []:
                force = campaign.schedule().feedforward(trial.position)
                error = machine(replace(trial, feedforward=force, number=100 + trial.number))
                held.append(low < error.square().mean().sqrt() < high)
                widths.append(high / low)
    assert np.mean(held) >= 0.8
    assert np.median(widths) < 1.1
