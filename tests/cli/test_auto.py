import json
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from test_docs import blocks, play

from gpsnap_torch.cli.auto import _alone

# Stands between `auto` and the machine. While the file "fault" names the trial, it misbehaves in the way named.
PLAYER = """
import os, shutil, signal, sys, time
from pathlib import Path

number, log = sys.argv[1:3]
fault = Path("fault").read_text() if Path("fault").exists() else ""
if fault == f"{number} kill":
    Path(log).write_text("Time [ms];SetPos [mm];ActPos [mm]\\n0;0;0\\n")
    os.kill(os.getppid(), signal.SIGKILL)
elif fault == f"{number} terminate":
    signal.signal(signal.SIGTERM, lambda *_: (time.sleep(0.3), Path("parked").touch(), sys.exit(1)))
    time.sleep(0.2)
    os.kill(os.getppid(), signal.SIGTERM)
    time.sleep(60)
elif Path("request").exists():
    Path("request").write_text(log)
    Path("done").read_text()
elif fault == f"{number} fail":
    sys.exit(3)
elif fault != f"{number} nothing":
    Path("arguments").write_text("\\n".join(sys.argv[1:]))
    shutil.copy(f"{fault.split()[1] if fault.startswith(number) else number}.csv", log)
"""
posix = pytest.mark.skipif(os.name != "posix", reason="sends signals")


def told(gpsnap, folder):
    return json.loads(gpsnap("status", folder, "--json"))["told"]


@pytest.fixture
def auto(gpsnap, beam):
    """Runs `auto` on the beam in a folder with an awkward name, with logs made beforehand."""
    folder = "a b;$(touch x) {log}"
    gpsnap("init", folder, "--preset", "beam")
    Path("player.py").write_text(PLAYER)
    errors = {result.number: result.error for result in beam[0].results[:2]}
    for name, error in (errors | {"wild": 1e3 * errors[2]}).items():
        np.savetxt(f"{name}.csv", error, header="error", comments="")

    def run(fault="", *extra, fails=False):
        Path("fault").write_text(fault)
        command = [sys.executable, "-S", "player.py", "{number}", "{log}", *extra]
        return gpsnap("auto", folder, "--trials", 1, "--", *command, fails=fails)

    run.folder = folder
    return run


@pytest.fixture
def guides_machine(gpsnap):
    """Plays the trials for the player, in this process: importing SciPy for every trial would take long."""

    def serve():
        while log := Path("request").read_text():
            try:
                play(max(Path("stage/asked").glob("*.csv")), Path(log))
            finally:
                Path("done").write_text("")

    os.mkfifo("request")
    os.mkfifo("done")
    (thread := threading.Thread(target=serve, daemon=True)).start()
    yield
    if thread.is_alive():
        Path("request").write_text("")


@posix
def test_the_guides_campaign_is_killed_once_and_resumed(gpsnap, guides_machine):
    gpsnap("init", "stage")
    Path("stage/campaign.toml").write_text(blocks("campaigns.md", "toml")[0], encoding="utf-8")
    Path("player.py").write_text(PLAYER)
    Path("fault").write_text("3 kill")
    machine = ["--", sys.executable, "-S", "player.py", "{number}"]
    killed = subprocess.run([sys.executable, "-m", "gpsnap_torch", "auto", "stage", *machine])
    assert killed.returncode == -signal.SIGKILL
    Path("fault").unlink()
    assert told(gpsnap, "stage") == 2

    said = gpsnap("auto", "stage", *machine)
    assert said.startswith("Trial 3 of at most")
    assert "campaign is over" in said
    trials = json.loads(gpsnap("status", "stage", "--json"))["trials"]
    assert trials[-1]["rms_error"][0] < trials[0]["rms_error"][0] / 50
    assert len(list(Path("stage/logs").iterdir())) == len(trials) + 1  # the half-written one stays, unread


def test_names_and_paths_reach_the_command_as_they_are(auto):
    assert "Measured: RMS 710 nm" in auto("", "--in={trial}", "{position}", "*; {other} $HOME")
    _, log, trial, position, odd = Path("arguments").read_text().split("\n")
    assert Path(log).parent.samefile(Path(auto.folder, "logs"))
    assert Path(trial.removeprefix("--in=")).samefile(Path(auto.folder, "asked/trial_001.csv"))
    assert (position, odd, Path("x").exists()) == ("0.25", "*; {other} $HOME", False)


def test_it_stops_with_nothing_lost_and_never_tells_a_stale_log(gpsnap, auto):
    auto()
    for fault, message in [("fail", "status 3"), ("1", "is a copy of trial_001"), ("wild", "--trial 2 --accept")]:
        assert message in auto(f"2 {fault}", fails=True)
    assert "wrote no log" in auto("2 nothing", fails=True)  # although two logs of this trial lie there
    assert told(gpsnap, auto.folder) == 1
    assert "Trial 2 of" in auto()
    assert told(gpsnap, auto.folder) == 2


@posix
def test_an_interrupted_command_gets_the_time_to_stop_its_machine(auto):
    with pytest.raises(AssertionError, match="Interrupted"):  # the exit status is not 0
        auto("1 terminate")
    assert Path("parked").exists()
    assert "Trial 1 of" in auto()


def test_two_loops_never_drive_one_machine_and_mistakes_start_nothing(gpsnap, auto):
    assert "no program" in gpsnap("auto", auto.folder, "--", "player.py", fails=True)
    assert "--log-suffix" in gpsnap("auto", auto.folder, "--log-suffix", "/x", "--", sys.executable, fails=True)
    assert not Path(auto.folder, "campaign.sqlite").exists()
    with _alone(Path(auto.folder)):
        assert "another `gpsnap auto`" in auto(fails=True)
