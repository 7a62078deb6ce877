"""Every component follows its inputs' device and dtype, whatever torch's defaults are."""

import numpy as np
import paper
import pytest
import torch
from common import preset

from gpsnap_torch import ILCBF, Campaign, InputError, Loop, Schedule, SimulatedMachine, compare, run_campaign
from gpsnap_torch.gp import IntegratedVariance, MutualInformation, PosteriorVariance
from gpsnap_torch.io import write_table
from gpsnap_torch.plants import Gantry, free_free_beam
from gpsnap_torch.systems import Lifted

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
RHO = torch.tensor([[0.1, 1.0], [0.3, 2.0], [0.2, 4.0], [0.45, 3.0]], dtype=torch.float64)
PSI = paper.BASIS.to_dense(paper.MOVE)


def loop(rho):
    return Loop(paper.BEAM(rho[:, :1]).discretize(1e-3), paper.CONTROLLER.to(rho.device, rho.dtype))


def learned(rho):
    return ILCBF(loop(rho[:1]), PSI.to(rho), change_weight=1e-6).run(loop(rho), paper.MOVE.position, 3)[0]


def fitted(rho):
    return Schedule.fit(rho, (3 * rho).sin())


LINEAR = {
    "beam": lambda rho: free_free_beam()(rho[:, :1]).discretize(1e-3, "tustin").delay(1).impulse_response(300),
    "gantry": lambda rho: Gantry()(rho).discretize(1e-3).frequency_response([3.0, 70.0]).abs(),
    "varying": lambda rho: loop(rho).sensitivity.simulate_varying(rho[:, 1:]),
    "lifted": lambda rho: Lifted(loop(rho).process_sensitivity, 20).to_dense(),
    "ilcbf": learned,
}
STATISTICAL = {
    "predict": lambda rho: fitted(rho).predict(rho * 0.9).std,
    "sample": lambda rho: fitted(rho).sample(rho[:1] * 0.9, 2),
    **{
        kind.__name__: lambda rho, kind=kind: kind(fitted(rho).model)(rho[:, None] / 5)
        for kind in (PosteriorVariance, IntegratedVariance, MutualInformation)
    },
}
EVERY = LINEAR | STATISTICAL


def close(ours, expected, tolerance):
    return (ours.cpu() - expected).abs().max() <= tolerance * expected.abs().max()


def campaign_on(device, directory=None):
    config = preset("beam", learning={"max_trials": 6}, safety={"force_limit": 0.01})
    campaign = Campaign.create(directory, config, device=device)
    machine = SimulatedMachine.from_config(config, campaign.model.controller)
    run_campaign(campaign, machine)
    return campaign.schedule(), compare(campaign, machine).norm("scheduled")


@pytest.mark.parametrize("name", LINEAR)
def test_meta_tensors_pass_through(name):
    """They hold no values, so any round trip to the host would raise."""
    result = LINEAR[name](RHO.to("meta"))
    assert (result.device.type, result.shape) == ("meta", LINEAR[name](RHO).shape)


@pytest.mark.parametrize("name", EVERY)
def test_the_default_device_is_not_used(name):
    with torch.device("meta"):
        result = EVERY[name](RHO)
    assert torch.equal(result, EVERY[name](RHO))


def test_a_whole_campaign_does_not_use_the_default_device(tmp_path):
    with torch.device("meta"):
        schedule, errors = campaign_on("cpu", tmp_path)
        write_table(tmp_path / "table.csv", schedule)
    assert torch.equal(errors, campaign_on("cpu")[1])


@pytest.mark.parametrize("name", LINEAR)
def test_float32_stays_float32_and_is_roughly_right(name):
    result = LINEAR[name](RHO.float())
    assert result.dtype == torch.float32
    assert close(result, LINEAR[name](RHO), 5e-3)


def test_coarser_types_and_missing_devices_are_refused():
    with pytest.raises(InputError, match="too coarse"):
        paper.CONTROLLER.to(dtype=torch.float16)
    with pytest.raises(InputError, match="'cuda:99' is not available"):
        Campaign.create(None, "beam", device="cuda:99")


@needs_cuda
@pytest.mark.parametrize("name", EVERY)
def test_cuda_agrees_with_the_cpu(name):
    result = EVERY[name](RHO.cuda())
    assert result.is_cuda
    assert close(result, EVERY[name](RHO), 1e-8 if name in LINEAR else 1e-3)


@needs_cuda
def test_a_campaign_on_cuda_agrees_with_the_cpu():
    (schedule, errors), (_, expected) = campaign_on("cuda"), campaign_on("cpu")
    assert schedule.model.x.is_cuda
    assert np.allclose(errors.cpu(), expected, rtol=1e-2, atol=0)
