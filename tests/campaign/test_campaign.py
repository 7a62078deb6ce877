import control
import gpytorch
import numpy as np
import pytest
import torch
from botorch.acquisition import PosteriorStandardDeviation
from common import learn, preset

from gpsnap_torch import Campaign, InputError, SimulatedMachine, StoreError, compare, plan_move, run_campaign
from gpsnap_torch.campaign.definition.records import visits
from gpsnap_torch.plants import paper_beam
from gpsnap_torch.systems.state_space import side_by_side


def started(directory=None, trials=0, **changes):
    config = preset("beam", **changes)
    campaign = Campaign.create(directory, config)
    machine = SimulatedMachine.from_config(config, campaign.model.controller)
    for _ in range(trials):
        campaign.tell(trial := campaign.ask(), machine(trial))
    return campaign, machine


def test_the_fixed_interface(tmp_path):
    campaign, machine = started(tmp_path, learning={"max_trials": 3})
    trial = campaign.ask()
    shapes = [np.asarray(part).shape for part in (trial.position, trial.reference, trial.feedforward, trial.basis)]
    assert shapes == [(1,), (654, 1), (654, 1), (654, 1, 2)]
    assert torch.equal(Campaign.open(tmp_path).ask().feedforward, campaign.ask().feedforward)
    run_campaign(campaign, lambda trial: machine(trial).numpy())
    assert (campaign.ask(), len(campaign.results)) == (None, 3)
    schedule = campaign.schedule()
    assert np.asarray(schedule.predict([[0.03], [0.25]]).std).shape == (2, 2)
    other = plan_move(1e-4, 1e-3, 1e-2, 0.25, 20, 1e-3)
    mass, snap = schedule.predict([0.03]).mean
    assert np.allclose(schedule.feedforward([0.03], other), mass * other.acceleration + snap * other.snap)
    assert schedule.feedforward([0.03]).shape == (654, 1)


def test_the_true_plant_is_not_kept(tmp_path):
    assert started(tmp_path)[0].config.plant is None
    assert b"paper_beam" not in (tmp_path / "campaign.sqlite").read_bytes()


def test_reopening_before_every_trial_changes_nothing(beam, tmp_path):
    started(tmp_path, learning={"max_trials": 8})
    for expected in beam[0].results:
        trial = Campaign.open(tmp_path).ask()
        assert torch.equal(trial.position, expected.position)
        assert torch.allclose(trial.parameters, expected.parameters, rtol=1e-12, atol=0)
        Campaign.open(tmp_path).tell(trial, beam[1](trial))
    assert Campaign.open(tmp_path).ask() is None


def test_global_random_state_is_left_alone():
    before = torch.get_rng_state()
    started(trials=4, placement={"strategy": "random"})
    assert torch.equal(before, torch.get_rng_state())


def test_undo_makes_the_last_trial_pending_again():
    campaign, machine = started(trials=3)
    following = campaign.ask()
    trial = campaign.undo()
    assert (trial.number, len(campaign.results), campaign.ask().number) == (3, 2, 3)
    with pytest.raises(InputError, match="not the one"):
        campaign.tell(following, machine(following))
    campaign.tell(trial, machine(trial))
    assert torch.equal(campaign.ask().parameters, following.parameters)


def test_recordings_are_averaged_and_give_the_noise():
    campaign, machine = started(plant={"noise": 0.0})
    trial = campaign.ask()
    recordings = machine(trial).numpy() + np.random.default_rng(0).normal(0, 1e-8, (4, 654, 1))
    campaign.tell(trial, recordings)
    assert np.allclose(campaign.results[0].error, recordings.mean(0), atol=1e-20)
    assert campaign.results[0].noise.item() == pytest.approx(0.5e-8, rel=0.05)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda e, last: e[:-1], r"expected shape \(654, 1\)"),
        (lambda e, last: e.index_fill(0, torch.tensor(7), torch.nan), "NaN"),
        (lambda e, last: 1000 * e, "wildly off"),
        (lambda e, last: e.clamp_max(0.6 * e.max()), "saturated"),
        (lambda e, last: 0 * e, "dead"),
        (lambda e, last: last, "already told for trial 1"),
        (lambda e, last: torch.stack([e, e]), "same log"),
    ],
)
def test_a_refused_trace_changes_nothing(tmp_path, spoil, message):
    campaign, machine = started(tmp_path, trials=1)
    trial = campaign.ask()
    before = (tmp_path / "campaign.sqlite").read_bytes()
    with pytest.raises(InputError, match=message):
        campaign.tell(trial, spoil(machine(trial), campaign.results[0].error))
    assert (tmp_path / "campaign.sqlite").read_bytes() == before
    campaign.tell(trial, machine(trial))
    with pytest.raises(InputError, match="already told"):
        campaign.tell(trial, machine(trial))


@pytest.mark.parametrize("sensor", [{"resolution": 1e-7}, {"resolution": 1e-6, "noise": 0.0}, {"noise": 0.0}])
def test_sound_traces_are_not_flagged(sensor):
    assert len(started(trials=16, plant=sensor)[0].results) == 16


def test_a_saturated_force_is_flagged():
    campaign, machine = started()
    trial = campaign.ask()
    force = trial.feedforward + campaign.model.controller.simulate(machine(trial))
    with pytest.raises(InputError, match="force is saturated"):
        campaign.tell(trial, machine(trial), force=force.clamp(-1e-3, 1e-3))


def test_after_the_error_grows_the_best_parameters_are_used():
    campaign, machine = started(trials=1)
    trial = campaign.ask()
    campaign.tell(trial, machine(trial) + 2e-5 * torch.linspace(0, 9, 654)[:, None].sin(), accept=True)
    assert torch.equal(campaign.ask().parameters, campaign.results[0].parameters)


@pytest.mark.parametrize("name", ["beam", "paper"])
def test_no_trial_exceeds_the_force_limit_or_leaves_the_range(name):
    limit, changes = 1.9e-3, {"reference": {"snap": 100.0}}

    def peak(campaign):
        return max(campaign.basis.apply(campaign.reference, r.parameters).abs().max() for r in campaign.results)

    free, limited = (learn(preset(name, **changes, **extra))[0] for extra in ({}, {"safety": {"force_limit": limit}}))
    assert peak(limited) <= limit < peak(free)
    assert limited.schedule().feedforward(np.linspace(0, 0.5, 51)).abs().max() <= limit
    assert all(0.01 <= result.position <= 0.49 for result in limited.results)


def test_a_new_force_limit_replaces_the_pending_trial_only_if_it_must():
    campaign, _ = started(reference={"snap": 100.0})
    peak = campaign.ask().feedforward.abs().max().item()
    for limit in (1.0, 1.9e-3):
        campaign.reconfigure(preset("beam", reference={"snap": 100.0}, safety={"force_limit": limit}))
        assert campaign.pending.feedforward.abs().max() == peak > 1.9e-3
        assert campaign.ask().feedforward.abs().max().item() == pytest.approx(min(peak, limit), rel=0.06)
    assert campaign.pending.feedforward.abs().max() <= 1.9e-3


@pytest.mark.parametrize("trials", [1, 3])
def test_newly_allowed_positions_hold_at_once(trials):
    campaign, machine = started(trials=trials, placement={"batch": 3})
    campaign.ask()
    campaign.reconfigure(preset("beam", placement={"batch": 3, "allowed": [0.1, 0.2]}))
    run_campaign(campaign, machine)
    assert {result.position.item() for result in campaign.results[trials:]} == {0.1, 0.2}


def test_an_error_of_the_wrong_sign_is_flagged():
    campaign, machine = started()
    with pytest.raises(InputError, match=r"trial 2: .*wrong sign"):
        run_campaign(campaign, lambda trial: -machine(trial))


def test_counts_of_two_absolute_positions_do_not_pass_for_saturation():
    campaign, machine = started(plant={"noise": 0.0})

    def logged(trial):
        reference = 0.3 + trial.reference
        return (reference / 1e-8).round() * 1e-8 - ((reference - machine(trial)) / 1e-8).round() * 1e-8

    run_campaign(campaign, logged)
    assert (len(campaign.results), campaign.linear) == (16, True)


def test_bare_positions_serve_as_a_reference_if_they_are_the_trained_move(beam):
    schedule, positions = beam[0].schedule(), beam[0].reference.position.numpy()
    assert np.allclose(schedule.feedforward(0.1, 0.2 - 3 * positions), -3 * schedule.feedforward(0.1), atol=1e-12)
    with pytest.raises(InputError, match="plan_move"):
        schedule.feedforward(0.1, positions**2)


def test_the_budget_may_grow_but_the_move_may_not_change():
    campaign, _ = started(trials=2, learning={"max_trials": 2})
    assert campaign.ask() is None
    campaign.reconfigure(preset("beam"))
    assert campaign.ask().number == 3
    with pytest.raises(InputError, match=r"reference\.jerk cannot change"):
        campaign.reconfigure(preset("beam", reference={"jerk": 0.3}))


@pytest.mark.parametrize("tolerance", [{"relative_tolerance": 0.02}, {"tolerance": 8e-7}])
def test_a_tolerance_stops_early_and_holds(tolerance):
    campaign, machine = learn(preset("beam", learning={"max_trials": 40} | tolerance))
    comparison = compare(campaign, machine)
    assert campaign.finished == "the tolerance is met"
    assert len(campaign.results) < 16
    assert comparison.norm("scheduled").max() / 654**0.5 < 8e-7
    assert "tolerance" in tolerance or comparison.worst_ratio() < 1.02


def test_the_predicted_error_is_close_to_the_true_one(beam):
    comparison = compare(*beam)
    assert np.allclose(
        beam[0].schedule().tracking_error(comparison.positions)[1], comparison.norm("best"), rtol=0.3, atol=0
    )


@pytest.mark.parametrize(
    "strategy", ["integrated_variance", "mutual_information", "equispaced", "chebyshev", "sobol", "random"]
)
def test_every_strategy_learns_the_beam(strategy):
    campaign, machine = learn(preset("beam", placement={"strategy": strategy}))
    assert len(campaign.results) <= 16
    assert compare(campaign, machine).worst_ratio() < (1.5 if strategy == "random" else 1.25)


def test_batches_from_allowed_positions():
    allowed = [0.01, 0.1, 0.2, 0.25, 0.3, 0.4, 0.49]
    campaign, machine = started(trials=2, placement={"batch": 3, "allowed": allowed})
    trial = campaign.ask()
    batch = [trial.position.item(), *trial.upcoming[:, 0].tolist()]
    run_campaign(campaign, machine)
    visited = [visit[0].position.item() for visit in visits(campaign.results)]
    assert visited[1:4] == batch
    assert sorted(visited) == allowed


def test_three_scheduling_variables(beam):
    config = preset("beam", positions={"b": [0, 1], "c": [-5, 5]}, learning={"max_trials": 40})
    campaign, machine = learn(config, lambda rho: beam[1].plant(rho[..., :1]), noise=1e-8)
    assert compare(campaign, machine).worst_ratio() < 1.25


def test_cross_terms_that_are_zero_do_not_steer_the_acquisition():
    """While the other parameters are still unsure. Later, all that is left of any of them is sensor noise."""

    def two_beams(rho):
        return side_by_side([paper_beam()(rho)] * 2)

    config = preset("beam", learning={"max_trials": 7}) | {"model": {"mass": [0.157] * 2}}
    campaign, _ = learn(config | {"controller": config["controller"] * 2}, two_beams, noise=1e-8)
    schedule, x = campaign.schedule(), torch.linspace(0, 1, 50, dtype=torch.float64)[:, None]
    parts = (schedule.model.importance(x) * schedule.model.moments(x)[1]).sum(-1)
    crossing = [column.input != column.axis for column in campaign.basis.columns]
    assert parts[crossing].sum() < 0.02 * parts.sum()


def test_objects_in_place_of_tables(beam, tmp_path):
    own = {"kernel": gpytorch.kernels.MaternKernel(), "acquisition": PosteriorStandardDeviation}
    learning = {"basis": ["acceleration", "drag"], "max_trials": 5}
    campaign = Campaign.create(
        tmp_path,
        {"sample_time": 1e-3, "positions": {"x": [0.01, 0.49]}, "learning": learning, "gp": {"constant": ["drag"]}},
        model=control.tf([1], [0.16, 0, 0]),
        controller=control.tf([3.1831, 10], [0.031831, 1]),
        reference=beam[0].reference,
        terms={"drag": lambda move: move.velocity**2},
        **own,
    )
    run_campaign(campaign, beam[1])
    assert torch.equal(Campaign.open(tmp_path, **own).schedule().feedforward(0.2), campaign.schedule().feedforward(0.2))
    with pytest.raises(InputError, match="your own kernel"):
        Campaign.open(tmp_path).schedule()


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"controller": {"kp": -10.0}}, "unstable"),
        ({"safety": {"force_limit": 1e-4}}, "mass alone"),
        ({"gp": {"constant": ["snop"]}}, "did you mean 'snap'"),
        ({"sample_time": 1e-6}, "200,000"),
        ({"axes": ["a", "b"]}, "each of the axes"),
        ({"learning": {"basis": ["preview"], "preview_shifts": list(range(-300, 0))}}, "256 parameters"),
    ],
)
def test_a_bad_set_up_leaves_no_folder(tmp_path, tables, message):
    with pytest.raises(InputError, match=message):
        Campaign.create(tmp_path / "new", preset("beam") | tables)
    assert not (tmp_path / "new").exists()


def test_an_existing_campaign_is_not_overwritten(tmp_path):
    started(tmp_path, trials=1)
    with pytest.raises(StoreError, match="already holds"):
        started(tmp_path)
    assert len(Campaign.open(tmp_path).results) == 1
