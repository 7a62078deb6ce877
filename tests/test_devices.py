"""Every component follows its inputs' device and dtype, whatever torch's defaults are."""

from contextlib import nullcontext

import numpy as np
import paper
import pytest
import torch
from common import preset
from logged_moves import machine_of, record, s_curves
from pretend import PretendCuda

from gpsnap_torch import ILCBF, Campaign, InputError, Loop, Schedule, SimulatedMachine, compare, learn, run_campaign
from gpsnap_torch.gp import IntegratedVariance, MutualInformation, PosteriorVariance
from gpsnap_torch.io import write_header, write_report, write_table
from gpsnap_torch.plants import Gantry, free_free_beam
from gpsnap_torch.study import reference_axis
from gpsnap_torch.systems import Lifted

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


def campaign_on(device, directory=None, name="beam", **changes):
    config = preset(name, **changes)
    config["learning"] = config.get("learning", {}) | {"max_trials": 5 if name == "gantry" else 7}
    campaign = Campaign.create(directory, config, device=device)
    machine = SimulatedMachine.from_config(config, campaign.model.controller)
    run_campaign(campaign, lambda trial: machine(trial))
    return campaign, machine, compare(campaign, machine).norm("scheduled")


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
        campaign, _, errors = campaign_on("cpu", tmp_path)
        write_table(tmp_path / "table.csv", campaign.schedule())
    assert torch.equal(errors, campaign_on("cpu")[2])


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


@pytest.fixture(params=["pretend", "real"])
def cuda(request):
    if request.param == "real" and not torch.cuda.is_available():
        pytest.skip("needs CUDA")
    return PretendCuda if request.param == "pretend" else nullcontext


def test_the_stand_in_catches_mixed_devices():
    with PretendCuda(), pytest.raises(RuntimeError, match="both"):
        RHO.cuda().sin() + RHO


@pytest.mark.parametrize("name", EVERY)
def test_cuda_agrees_with_the_cpu(cuda, name):
    with cuda():
        result = EVERY[name](RHO.cuda())
        assert result.is_cuda
    assert close(result, EVERY[name](RHO), 1e-8 if name in LINEAR else 1e-3)


def test_lists_of_tensors_are_taken_and_nan_is_found_on_cuda(cuda):
    with cuda():
        rho = RHO.cuda()
        schedule = fitted(rho)
        for listed in (list(rho), [list(row) for row in rho], [rho[0], RHO[1], RHO[2].tolist(), [rho[3, 0], 3.0]]):
            assert close(schedule.predict(listed).mean, schedule.predict(rho).mean.cpu(), 1e-12)
        with pytest.raises(InputError, match="rectangular"):
            schedule.predict([rho[0], rho[1, :1]])
        spoilt = torch.where(rho == 4.0, torch.nan, rho)
        for positions, values in [(spoilt, rho), (rho, spoilt)]:
            with pytest.raises(InputError, match=r"NaN or infinity, first at index \(2, 1\)"):
                Schedule.fit(positions, values)


def toured_and_logged(device):
    """The forces that two tours and that a log teach, each for the same move."""
    config = reference_axis("stage") | {"sample_time": 5e-4, "positions": {"x": [0.1, 0.2]}}
    config["reference"]["longest_trial"], config["learning"]["max_trials"] = 2.5, 2
    with torch.device("cpu"):
        path, machine = s_curves(config, 2.0, 0, turning=0.3), machine_of(config)
        log = record(machine, path, machine.datasheet)
    campaign = Campaign.create(None, config, device=device)
    run_campaign(campaign, machine)
    tuning = learn(log, reference="setpoint", feedforward="feedforward", device=device)
    assert campaign.assess().stages and tuning.improves
    return torch.stack([s.feedforward_along(path, path) for s in (campaign.schedule(), tuning.schedule)])


@pytest.fixture(scope="module")
def on_the_cpu():
    with torch.device("meta"):  # which nothing may use
        return toured_and_logged("cpu")


def test_tours_and_learn_on_cuda_agree_with_the_cpu(cuda, on_the_cpu):
    with cuda():
        forces = toured_and_logged("cuda")
        assert forces.is_cuda
    assert close(forces, on_the_cpu, 1e-2)


@pytest.mark.parametrize(("own", "other"), [("cuda", "cpu"), ("cpu", "cuda")])
def test_the_machine_may_be_on_another_device(cuda, own, other, tmp_path):
    with cuda():
        campaign = Campaign.create(None, preset("beam", learning={"max_trials": 3}), device=own)
        beside, apart = (SimulatedMachine.from_config("beam", campaign.model.controller.to(d)) for d in (own, other))
        run_campaign(campaign, apart)
        errors = [compare(campaign, machine).norm("scheduled").cpu() for machine in (beside, apart)]
        write_report(tmp_path / "r.html", campaign, apart)
    assert close(*errors, 1e-6)
    assert (tmp_path / "r.html").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("beam", {"safety": {"force_limit": 1.9e-3}, "reference": {"snap": 100.0}, "plant": {"resolution": 1e-9}}),
        pytest.param("gantry", {"placement": {"batch": 2, "strategy": "integrated_variance"}}, marks=pytest.mark.slow),
        ("paper", {"learning": {"trials_per_position": 2}}),
    ],
)
def test_a_campaign_on_cuda_agrees_with_the_cpu(cuda, name, changes, tmp_path):
    with cuda():
        campaign, machine, errors = campaign_on("cuda", tmp_path, name, **changes)
        assert campaign.schedule().model.x.is_cuda
        campaign.schedule().save(tmp_path / "s.json")
        write_header(tmp_path / "s.h", Schedule.load(tmp_path / "s.json", device="cuda"), 0.1)
        if name == "beam":
            write_report(tmp_path / "r.html", campaign, machine)
            write_report(tmp_path / "r.html", campaign)
    assert np.allclose(errors.cpu(), campaign_on("cpu", None, name, **changes)[2], rtol=1e-2, atol=0)
