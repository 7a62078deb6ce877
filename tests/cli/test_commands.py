import io
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

from gpsnap_torch import Campaign, Schedule, SimulatedMachine
from gpsnap_torch.cli.output import say


def edit(path, old, new):
    text = Path(path).read_text()
    assert old in text
    Path(path).write_text(text.replace(old, new))


def imports_of(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "gpsnap_torch", *arguments.split()]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "typer" in imports
    return imports


def save_log(path, reference, error, step=1e-3):
    """As a scope would: early and long, at an offset, in ms and mm, with semicolons and decimal commas."""
    r, e = np.pad(reference, ((37, 50), (0, 0)), "edge") + 0.2, np.pad(error, ((37, 50), (0, 0)))
    names = (
        ["Reference [mm]", "Error [mm]"]
        if r.shape[1] == 1
        else ["reference_y [mm]", "reference_yaw [mrad]", "error_y [mm]", "error_yaw [mrad]"]
    )
    rows = 1000 * np.column_stack([np.arange(len(r)) * step, r, e])
    lines = [";".join(map(repr, row)).replace(".", ",") for row in rows.tolist()]
    Path(path).write_text("\r\n".join([";".join(["Time [ms]", *names]), *lines]), encoding="utf-16")
    return path


@pytest.fixture
def waiting(gpsnap, beam):
    """The folder "run" with its first trial asked for; returns that trial's reference and error."""
    gpsnap("init", "run", "--preset", "beam")
    gpsnap("ask", "run")
    return beam[0].reference.position.numpy(), beam[0].results[0].error.numpy()


@pytest.mark.parametrize(("name", "trials"), [("beam", 5), pytest.param("gantry", 5, marks=pytest.mark.slow)])
def test_a_campaign_through_files_matches_the_one_in_process(gpsnap, name, trials):
    campaign = Campaign.create(None, name)
    machine = SimulatedMachine.from_config(name, campaign.model.controller)
    gpsnap("init", "run", "--preset", name)
    for _ in range(trials):
        expected, asked = campaign.ask(), json.loads(gpsnap("ask", "run", "--json"))
        position = json.loads(Path(asked["files"][1]).read_text())["position"]
        reference, force = np.hsplit(np.loadtxt(asked["files"][0], delimiter=",", skiprows=1)[:, 1:], 2)
        assert position == list(asked["position"].values()) == expected.position.tolist()
        assert np.allclose(force, expected.feedforward, rtol=0, atol=1e-12 * abs(force).max())
        error = machine(expected)
        assert "recorded" in gpsnap("tell", "run", save_log("log.csv", reference, error.numpy()))
        read = Campaign.open("run").results[-1].error
        assert np.allclose(read, error, rtol=1e-12, atol=0)
        campaign.tell(expected, read)  # to the last bit, which the next trials would otherwise amplify
    assert json.loads(gpsnap("status", "run", "--json"))["told"] == trials
    assert "measured trials" in Path(gpsnap("report", "run").removeprefix("Report: ").strip()).read_text()


def test_a_trial_as_a_mat_file(gpsnap, waiting):
    gpsnap("ask", "run", "--format", "mat")
    trial = loadmat("run/asked/trial_001.mat")
    assert np.array_equal(trial["feedforward"], Campaign.open("run").ask().feedforward)
    assert trial["position"].item() == 0.25


def test_refused_logs_change_nothing(gpsnap, waiting):
    reference, error = waiting
    before = Path("run/campaign.sqlite").read_bytes()
    for arguments, message in [
        ([save_log("slow.csv", reference, error, 2e-3)], "2 ms"),
        ([save_log("other.csv", 0.7 * reference, error)], "trial 1: other.csv"),
        ([save_log("wild.csv", reference, 1e3 * error)], "--accept"),
        ([save_log("good.csv", reference, error), "good.csv"], "same log"),
        (["good.csv", "missing.csv"], "missing.csv"),
        (["good.csv", "--trial", 2], "trial 1 is the one waiting"),
    ]:
        assert message in gpsnap("tell", "run", *arguments, fails=True)
    assert Path("run/campaign.sqlite").read_bytes() == before
    gpsnap("tell", "run", "good.csv")
    assert "already told" in gpsnap("tell", "run", "good.csv", fails=True)
    gpsnap("ask", "run")
    assert "already told for trial 1" in gpsnap("tell", "run", "good.csv", fails=True)
    assert "Trial 1 is waiting again" in gpsnap("undo", "run")
    gpsnap("tell", "run", "wild.csv", "--accept")


def test_several_logs_give_a_noise_estimate(gpsnap, waiting):
    reference, error = waiting
    noise = np.random.default_rng(0).normal(0, 5e-8, (3, *error.shape))
    said = gpsnap("tell", "run", *(save_log(f"{k}.csv", reference, error + noise[k]) for k in range(3)))
    assert float(said.split("Noise in each: ")[1].split(" nm RMS")[0]) == pytest.approx(50, rel=0.05)


@pytest.mark.parametrize(
    ("encoding", "shown"),
    [("cp437", "±1.87 µm, 2x, kg·s²"), ("cp1251", "±1.87 µm, 2x, kg·s^2"), ("ascii", "+/-1.87 um, 2x, kg*s^2")],
)
def test_symbols_are_spelt_out_where_the_console_lacks_them(monkeypatch, encoding, shown):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(console := io.BytesIO(), encoding))
    say("±1.87 µm, 2×, kg·s²")
    assert console.getvalue().decode(encoding).strip() == shown


def test_tell_and_status_show_the_gain_and_every_warning_with_or_without_the_cache(gpsnap):
    gpsnap("init", "run", "--preset", "beam")
    edit("run/campaign.toml", 'builtin = "paper_beam"', "mass = 0.157")  # nothing to schedule
    edit("run/campaign.toml", "modes = [", "# modes = [")
    campaign = Campaign.create("run", "run/campaign.toml")
    machine = SimulatedMachine.from_config("run/campaign.toml", campaign.model.controller)
    while (trial := campaign.ask()) and trial.number < 6:
        campaign.tell(trial, machine(trial))
    np.savetxt("log.txt", machine(trial), header="error", comments="")
    said = [gpsnap("tell", "run", "log.txt"), gpsnap("status", "run")]
    assert " torch" not in imports_of("status run")
    shutil.rmtree("run/cache")
    assessment, listed = campaign.assess(), json.loads(gpsnap("status", "run", "--json"))
    assert (listed["warnings"], listed["further_gain"]) == (assessment.warnings, pytest.approx(assessment.gain))
    assert assessment.warnings
    shutil.rmtree("run/cache")
    for text in (*said, gpsnap("status", "run")):
        assert all(f"Warning: {warning}" in text for warning in assessment.warnings)
        assert "Further trials could lower the error by" in text
        assert ("time to stop" in text, "gpsnap ask" in text, "Next: gpsnap report" in text) == (True, False, True)
    assert listed["error_interval"] == pytest.approx(assessment.interval[0])

    edit("run/campaign.toml", "[plant]", "[specification]\nband = 3e-7\n[plant]")
    assert "into ±300 nm" in gpsnap("status", "run")
    edit("run/campaign.toml", "band", "bnad")
    assert "6 of at most" in gpsnap("status", "run")


def test_edits_to_the_configuration_take_effect(gpsnap, waiting):
    edit("run/campaign.toml", "max_trials = 16", "max_trials = 1\n[log]\nerror = 'lag'")
    np.savetxt("log.txt", waiting[1], header="lag", comments="")
    gpsnap("tell", "run", "log.txt")
    assert "over" in gpsnap("ask", "run")
    assert "budget" in gpsnap("status", "run")
    edit("run/campaign.toml", "max_trials = 1", "max_trials = 2")
    assert "Next: gpsnap ask" in gpsnap("status", "run")
    edit("run/campaign.toml", "mass = 0.157", "mass = 0.2")
    assert "model.mass cannot change" in gpsnap("ask", "run", fails=True)


def test_run_then_predict_and_export(gpsnap):
    said = gpsnap("run", "beam")
    assert said.splitlines()[-1].endswith(str(Path("runs/beam/report.html")))
    assert "already holds" in gpsnap("run", "beam", "--out", "runs/beam", fails=True)
    gpsnap("export", "runs/beam", "--out", "s.json", "--schedule")
    assert "exists already" in gpsnap("export", "runs/beam", "--out", "s.json", fails=True)
    Path("learned").mkdir()
    shutil.copy("s.json", "learned/schedule.json")
    for source in ("runs/beam", "s.json", "learned"):
        answer = json.loads(gpsnap("predict", source, "0.25", "-0.1", "--json"))
        assert answer["mean"][0] == pytest.approx([0.155114, 2.855e-5], rel=1e-3)
        assert answer["outside"] == [False, True]
    assert "rho from 0.01 to 0.49" in gpsnap("export", "s.json", "--out", "table.csv")
    assert Schedule.load("s.json").names == ("acceleration", "snap")
    assert "decimal point" in gpsnap("predict", "s.json", "0,25", fails=True)


def test_mistakes_get_one_line_and_leave_nothing(gpsnap, tmp_path):
    gpsnap("init", "plain.toml")
    gpsnap("init", "shaky.toml", "--preset", "beam")
    edit("shaky.toml", 'builtin = "paper_beam"', "mass = 1e-4")
    for arguments, message in [
        (["run", "beem"], "did you mean 'beam'"),
        (["run", "plain.toml"], "no [plant]"),
        (["run", "shaky.toml"], "unstable at position"),
        (["run", "beam", "--device", "cuda:99"], "not available"),
        (["init", "plain.toml"], "exists already"),
        (["init", "plain.toml/below"], "plain.toml"),
        (["ask", "nowhere"], "no campaign in nowhere"),
        (["status", "nowhere"], "no campaign in nowhere"),
    ]:
        assert message in gpsnap(*arguments, fails=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["plain.toml", "shaky.toml"]


@pytest.mark.parametrize("arguments", ["--help", "status run", "inspect run/asked/trial_001.csv", "init other"])
def test_quick_commands_do_not_import_torch(waiting, arguments):
    assert " torch" not in imports_of(arguments)
