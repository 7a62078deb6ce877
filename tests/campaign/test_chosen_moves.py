"""The acquisition of whole moves, and the user's own job."""

import shutil

import numpy as np
import pytest
import torch

from gpsnap_torch import Campaign, InputError, SimulatedMachine, plan_move
from gpsnap_torch.campaign.definition.job import moves_of
from gpsnap_torch.campaign.learners.worth import VarianceReduction
from gpsnap_torch.study import reference_axis

STEP = 1e-3


def short(**reference):
    config = reference_axis("air") | {"sample_time": STEP / 2, "positions": {"x": [0.1, 0.2]}}
    return config | {"reference": config["reference"] | {"longest_trial": 3.0} | reference}


def shuttle(step=STEP / 2):
    """To and fro by 8 mm at 0.05 m/s, with rests of 30 ms."""
    out = plan_move(0.008, 0.05, 3, 300, 4e4, step, settle=0.03, origin=0.18).position[:, 0]
    return torch.cat([out, 0.368 - out] * 3)


def test_the_worth_of_a_move_is_the_fall_in_variance_per_second_given_those_picked():
    rng = np.random.default_rng(0)
    rows, harm, seconds = rng.normal(size=(5, 3, 4)), rng.uniform(size=4), rng.uniform(1, 2, 5)
    grams = torch.from_numpy(rows.transpose(0, 2, 1) @ rows)[:, None]
    worth = VarianceReduction(torch.nn.Module(), torch.from_numpy(harm)[None])
    covariance = np.eye(4)
    for picked in range(4):
        falls = [covariance @ a.T @ np.linalg.solve(a @ covariance @ a.T + np.eye(3), a @ covariance) for a in rows]
        expected = np.array([fall.diagonal() @ harm for fall in falls]) / seconds
        if picked:  # the first `pick` gives it its candidates
            assert worth(torch.arange(5.0).view(5, 1, 1)).tolist() == pytest.approx(expected, rel=1e-5)
        assert worth.pick(grams, torch.from_numpy(seconds)) == expected.argmax()
        covariance = covariance - falls[expected.argmax()]


def test_tours_take_after_the_job_which_is_stored_with_the_campaign(tmp_path):
    job, file = shuttle(STEP), tmp_path / "job.csv"
    axis = Campaign.create(None, short()).basis.axes[0]
    table = np.column_stack([STEP * np.arange(len(job)), 1e3 * job])
    np.savetxt(file, table, "%.5f", ",", header=f"time,{axis} [mm]", comments="")
    config = short(job=str(file))
    campaign = Campaign.create(tmp_path / "campaign", config)
    file.unlink()
    machine = SimulatedMachine.from_config(config, campaign.model.controller)
    campaign.tell(trial := campaign.ask(), machine(trial))
    for definition in (campaign.definition, Campaign.create(None, short(), job=shuttle()).definition):
        length, speed, *_, rest = np.median(definition.touring.habits[0], 0)
        assert (length, speed) == pytest.approx((0.008, 0.05), rel=0.02)
        assert rest * STEP / 2 == pytest.approx(0.03, abs=0.01)
    speeds = moves_of(campaign.results[0].reference, 0, 1)[:, 1]
    assert ((speeds > 0.04) & (speeds < 0.06)).mean() > 0.3  # the others run in, and cover the range

    (tmp_path / "bare").mkdir()
    campaign.schedule()
    shutil.copytree(tmp_path / "campaign", tmp_path / "cached")
    shutil.copy(tmp_path / "campaign" / "campaign.sqlite", tmp_path / "bare")
    asked = campaign.ask().reference
    assert all(torch.equal(Campaign.open(tmp_path / name).ask().reference, asked) for name in ("cached", "bare"))


@pytest.mark.parametrize(
    ("job", "words"),
    [
        (1e3 * shuttle(), "outside its range"),
        (shuttle()[:, None].repeat(1, 2), "expected positions"),
        (0 * shuttle() + 0.15, "does not move"),
        (shuttle() * np.nan, "job"),
        (plan_move(0.01, 1, 1, 100, 1e4, STEP, origin=0.15), "sample"),
    ],
)
def test_a_job_that_cannot_be_meant_is_refused(job, words):
    with pytest.raises(InputError, match=words):
        Campaign.create(None, short(), job=job)


def test_a_job_needs_tours():
    with pytest.raises(InputError, match="along"):
        Campaign.create(None, "beam", job=shuttle())
