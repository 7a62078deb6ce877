"""The examples in the docs run as they are written."""

import json
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

from gpsnap_torch.config import Config

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}
FROM_A_LOG = "tutorial-log.md"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.DOTALL | re.MULTILINE)


def run_commands(gpsnap, block):
    return [gpsnap(*shlex.split(line)[1:]) for line in block.splitlines()]


def compile_c(page):
    if shutil.which("gcc"):
        Path("use.c").write_text(blocks(page, "c")[0])
        subprocess.run(["gcc", "-Wall", "-Wextra", "-Werror", "-std=c99", "-c", "use.c"], check=True)


def assert_draws_its_pictures(page):
    shown = re.findall(r"\]\(images/(.*?)\)", PAGES[page])
    assert not page.startswith("tutorial") or sorted(shown) == sorted(path.name for path in Path().glob("*.png"))


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] * (page == "performance.md"))
        for page in sorted(PAGES)
        if page != FROM_A_LOG and blocks(page, "python")
    ],
)
def test_python_examples(page, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page, "python"))
    Path("example.py").write_text(code, encoding="utf-8")
    if "__main__" in code:  # its workers import the script
        subprocess.run([sys.executable, "example.py"], check=True)
    else:
        with warnings.catch_warnings(action="error"):
            runpy.run_path("example.py")
    assert capfd.readouterr().err == ""
    assert_draws_its_pictures(page)


def test_from_a_log_to_a_header(gpsnap):
    (record, check), names = blocks(FROM_A_LOG, "python"), {}
    exec(record, names)
    run_commands(gpsnap, "".join(blocks(FROM_A_LOG, "sh")))
    exec(check, names)
    learned = json.loads(Path("axis/learned.json").read_text())
    assert learned["gains"]["acceleration"] == pytest.approx(-0.6, abs=0.1)  # it ran with 12.6 kg for 12
    assert learned["periods"][0] == pytest.approx(0.024, rel=1e-3)
    assert_draws_its_pictures(FROM_A_LOG)
    compile_c(FROM_A_LOG)


def play(trial, log):
    """A machine that shares no code with ours: 12 kg, with a mode whose shape varies along x."""
    (x,) = json.loads(trial.with_suffix(".json").read_text())["position"]
    time, reference, feedforward = np.loadtxt(trial, delimiter=",", skiprows=1).T
    omega, lag = 2 * np.pi * 80, 1 / (2 * np.pi * 40)
    A = np.array([[0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, 1], [0, 0, -(omega**2), -0.06 * omega]])
    B, C = np.array([[0], [1], [0], [1]]) / 12, np.array([[1, 0, 0.8 * np.cos(8 * x), 0]])
    A, B, C, _, _ = signal.cont2discrete((A, B, C, 0), 0.0005)
    controller = signal.bilinear([16000 * lag + 700, 16000], [lag, 1], 2000)
    state, memory = np.zeros(4), [0.0]
    position = np.random.default_rng(int(trial.stem[-3:])).normal(0, 5e-9, len(time))
    for k in range(len(time)):
        position[k] += C[0] @ state
        feedback, memory = signal.lfilter(*controller, [reference[k] - position[k]], zi=memory)
        state = A @ state + B[:, 0] * (feedback[0] + feedforward[k])
    columns = 1000 * np.column_stack([time, x + reference, x + position])
    np.savetxt(log, columns, "%.7f", ";", header="Time [ms];SetPos [mm];ActPos [mm]", comments="")


def test_a_campaign_command_by_command(gpsnap):
    start, one_trial, finish = blocks("campaigns.md", "sh")
    ask, tell = one_trial.splitlines()
    run_commands(gpsnap, start)
    Path("stage/campaign.toml").write_text(*blocks("campaigns.md", "toml"), encoding="utf-8")
    while "campaign is over" not in run_commands(gpsnap, ask)[0]:
        play(max(Path("stage/asked").glob("*.csv")), "scope.csv")
        run_commands(gpsnap, tell)
    run_commands(gpsnap, finish)
    trials = json.loads(gpsnap("status", "stage", "--json"))["trials"]
    assert len(trials) == 10
    assert trials[-1]["rms_error"][0] < trials[0]["rms_error"][0] / 50
    mass, jerk, snap = np.array(json.loads(gpsnap("predict", "stage", 0.05, 0.3, "--json"))["mean"]).T
    assert np.allclose([mass, jerk], [[12], [12 * 0.00025]], rtol=[[1e-3], [0.1]])
    assert np.allclose(snap, -12 * 0.8 * np.cos([0.4, 2.4]) / (160 * np.pi) ** 2, rtol=0.1, atol=0)
    compile_c("deployment.md")


def test_every_configuration_key_is_documented():
    schema = Config.model_json_schema()
    keys = {key for table in [schema, *schema["$defs"].values()] for key in table.get("properties", ())}
    quoted = " ".join(re.findall(r"`([^`\n]+)`", "".join(PAGES.values())))
    assert keys - set(re.findall(r"\w+", quoted)) == set()


@pytest.mark.parametrize("page", sorted(PAGES))
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", PAGES[page]):
        path = ROOT / ("" if page == "README.md" else "docs") / (target or page)
        assert path.exists()
        headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
