"""`gpsnap auto`: ask, have the user's command play the trial, tell its log, and again."""

import filecmp
import re
import secrets
import shutil
import signal
import sqlite3
import subprocess
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from itertools import count
from pathlib import Path
from typing import Annotated

import typer

from gpsnap_torch.cli.exchange import Format, TrialFormat, next_trial, tell_logs, write_trial
from gpsnap_torch.cli.folder import CONFIG, Device, Folder, OtherConfig, open_or_start
from gpsnap_torch.cli.model import show_fit
from gpsnap_torch.cli.output import named, say, typed
from gpsnap_torch.errors import InputError, SuspectTraceError

_COMMAND = (
    "Plays one trial and writes its log. {trial} stands for the trial's file, {log} for the log to write, {number} for "
    "the trial's number and {position} for its position. Without {log}, the log's path is added as the last argument."
)


def auto(
    folder: Folder,
    command: Annotated[list[str], typer.Argument(metavar="-- COMMAND...", help=_COMMAND)],
    suffix: Annotated[str, typer.Option("--log-suffix", help="Of the logs, such as .mat or .tdms.")] = ".csv",
    trials: Annotated[int | None, typer.Option(min=1, help="Pause after this many trials.")] = None,
    file_format: Format = TrialFormat.csv,
    config: OtherConfig = None,
    device: Device = "cpu",
) -> None:
    """Run the whole campaign, with your own command playing each trial. Run it again to resume."""
    if (program := shutil.which(command[0])) is None:
        raise InputError(
            f"cannot run {command[0]!r}: it is no program; name a script's interpreter, as in python a.py."
        )
    if not re.fullmatch(r"\.?\w+(\.\w+)*", suffix):
        raise InputError(f"--log-suffix: expected the end of a file name, such as .mat, got {suffix!r}.")
    from gpsnap_torch.cli.summary import in_brief, last_place, print_assessment, print_over
    from gpsnap_torch.merit.outlook import outlook

    arguments = [program, *command[1:], *["{log}"] * all("{log}" not in word for word in command[1:])]
    campaign = open_or_start(folder, config, device)
    with _alone(folder):
        show_fit(folder, campaign)
        for played in count(1):
            if (trial := next_trial(campaign)) is None:
                return print_over(folder, campaign)
            gauge = campaign.definition.gauge
            place = named(trial.position.tolist(), gauge.units.variables)
            say(f"Trial {trial.number} of at most {campaign.config.learning.max_trials}, at {place}")
            file, log = write_trial(folder, campaign, trial, file_format)[0], _new_log(folder, trial.number, suffix)
            position = ",".join(map(repr, trial.position.tolist()))
            with _resumable(folder, trial.number, log):
                _play(arguments, {"trial": file.absolute(), "log": log, "number": trial.number, "position": position})
                _check_fresh(log, trial.number)
                tell_logs(campaign, trial, [log], campaign.config.log)
            say(f"Measured: {in_brief(campaign)}")
            assessment, learning = campaign.assess(), campaign.config.learning
            print_assessment(gauge, assessment, last_place(campaign))
            if (ahead := outlook(assessment.gain, learning, trial.number, None)).kind != "over" and ahead.problem:
                unheeded = ahead.kind == "stop" and not learning.min_gain
                say(str(ahead) + " Set `min_gain` in [learning] to have the campaign end by itself." * unheeded)
            if played == trials:
                return say("Paused. Run the same command to go on.")
            if (edited := config or folder / CONFIG).exists():
                campaign.reconfigure(edited)


def _new_log(folder: Path, number: int, suffix: str) -> Path:
    """A name that no earlier attempt had, so that nothing which one of those wrote, or still writes, is ever read."""
    (folder / "logs").mkdir(exist_ok=True)
    stem = f"trial_{number:03d}_{time.strftime('%Y%m%d-%H%M%S')}_{secrets.token_hex(3)}"
    return folder.absolute() / "logs" / f"{stem}.{suffix.lstrip('.')}"


def _check_fresh(log: Path, number: int) -> None:
    """A recorder that missed its trigger leaves its last export, which the command may have copied."""
    if not log.is_file():
        raise InputError(
            f"trial {number}: the command wrote no log to {log}; have it write to the path that it gets as {{log}}, or "
            "as its last argument, and wait until the file is whole."
        )
    for other in log.parent.glob("trial_*"):
        if not other.name.startswith(f"trial_{number:03d}_") and filecmp.cmp(log, other, shallow=False):
            raise SuspectTraceError(f"trial {number}: its log is a copy of {other.name}, which is another trial's.")


def _play(arguments: Sequence[str], values: Mapping[str, object]) -> None:
    """Run the command, without a shell. It drives a machine, so an interruption waits for it to stop by itself."""
    marks = re.compile(rf"\{{({'|'.join(values)})\}}")
    program, *words = arguments[0], *(marks.sub(lambda mark: str(values[mark[1]]), word) for word in arguments[1:])
    if program.lower().endswith((".bat", ".cmd")) and any(re.search(r'[&|<>^%!"()\n]', word) for word in words):
        raise InputError("Windows has a shell read a batch file's arguments; use paths without & | < > ^ % ! ( ).")
    started: list[subprocess.Popen] = []

    def pass_on(*_: object) -> None:
        for process in started:
            process.terminate()
        raise KeyboardInterrupt

    previous = signal.signal(signal.SIGTERM, pass_on)
    try:
        started.append(subprocess.Popen([program, *words]))
        status = started[0].wait()
    except KeyboardInterrupt:
        for process in started:
            say("Waiting for the command to stop.", error=True)
            process.wait()
        raise
    finally:
        signal.signal(signal.SIGTERM, previous)
    if status:
        cause = f"failed with exit status {status}" if status > 0 else f"was ended by signal {-status}"
        raise InputError(f"trial {values['number']}: the command {cause}.")


@contextmanager
def _resumable(folder: Path, number: int, log: Path) -> Iterator[None]:
    """Add to whatever stops a trial how to go on."""
    resume = f"The earlier trials are kept; run the same command again to resume with trial {number}."
    try:
        yield
    except SuspectTraceError as error:
        keep = f"gpsnap tell {typed(folder)} {typed(log)} --trial {number} --accept"
        raise InputError(f"{error} {resume} To keep this trace, first run: {keep}") from None
    except InputError as error:
        raise InputError(f"{error} {resume}") from None
    except KeyboardInterrupt:
        say(f"Interrupted. {resume}", error=True)
        raise


@contextmanager
def _alone(folder: Path) -> Iterator[None]:
    """Keep a second `auto` off the machine. SQLite's lock works on every platform, and ends when its process does."""
    with closing(sqlite3.connect(folder / ".auto.lock", timeout=0, isolation_level=None)) as lock:
        try:
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError:
            raise InputError(f"another `gpsnap auto` is running in {folder}; wait for it, or stop it.") from None
        yield
