"""LinuxCNC homes two simulated linear motors and runs G-code: record, learn, load the export, and do it all again.

    sudo python experiments linuxcnc --out results/linuxcnc

The motion controller, the interpreter and the pids are LinuxCNC's own. It loads components only from its own folder,
so ours are installed there for the run and removed afterwards; that alone needs root. LinuxCNC runs as an ordinary
user, and opens no port. No real-time kernel is needed, since all is in one thread and the motors count periods.
"""

import json
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout, suppress
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np
from common import command_line, save_results

from gpsnap_torch.cli.main import app

MODULES, HERE = Path("/usr/lib/linuxcnc/modules"), Path(__file__).parent
AXIS, EXPORT, JOINTS = "gpsnap_axis", "gpsnap_learned", "xy"
STEP, TRAVEL, SPEED, ACCELERATION = 1e-3, 400.0, 400.0, 4000.0  # s, mm
PID = {"Pgain": 100.0, "Igain": 1600.0, "Dgain": 1.7, "FF1": 0.015, "FF2": 0.012}  # N and mm; the last two are exact
EXPORTS = {"plain": [], "follow": ["--follow", "--adapt"]}
# What is recorded of each joint, after the sample's number and whether a program runs.
SIGNALS = ("setpoint", "position", "output", "error", "bias")


def obstacle() -> str | None:
    """Why the experiment cannot run here."""
    if not all(map(shutil.which, ["halrun", "halcompile", "make", "gcc"])):
        return "LinuxCNC is missing; on Debian, install linuxcnc-uspace and linuxcnc-uspace-dev"
    if not os.access(MODULES, os.W_OK):
        return f"components cannot be installed in {MODULES}; run this with sudo"
    if subprocess.run([MODULES.parent / "realtime", "status"], capture_output=True).returncode == 0:
        return "LinuxCNC is running already; close it first"
    taken = [path for name in (AXIS, EXPORT) if (path := MODULES / f"{name}.so").exists()]
    return f"{taken[0]} exists; remove it, unless another run is using it" if taken else None


def program(seconds: float, seed: int) -> str:
    """G-code of about that length: lines up and down the travel, half of them blended into the next, and circles."""
    rng, here, ways, lines = (
        np.random.default_rng(seed),
        np.full(2, 20.0),
        np.ones(2),
        ["G0 X20 Y20", "G4 P0.3", "M64 P0"],
    )
    while seconds > 0:
        ways = np.where(here >= TRAVEL - 20, -1, np.where(here <= 20, 1, ways))
        there = (here + ways * rng.uniform(15, 110, 2) * np.where(rng.random(2) < 0.15, -0.3, 1)).clip(20, TRAVEL - 20)
        speed, circle, rests = rng.uniform(120, SPEED), rng.random() < 0.15, rng.random() < 0.5
        lines += [f"G1 X{there[0]:.3f} Y{there[1]:.3f} F{60 * speed:.0f}", *["G2 I9"] * circle, *["G4 P0.1"] * rests]
        seconds -= (np.linalg.norm(there - here) + 57 * circle) / speed + speed / ACCELERATION + 0.1 * rests
        here = there
    return "\n".join(["G21 G90 G17 G64 P0.05", *lines, "G4 P0.2", "M65 P0", "M2", ""])


def ini_file() -> str:
    """FERROR has room for the delay. The joints home on their index pulses, one after the other."""
    limits = {"MIN_LIMIT": -10, "MAX_LIMIT": TRAVEL, "MAX_VELOCITY": SPEED, "MAX_ACCELERATION": ACCELERATION}
    homing = {"HOME": 5, "HOME_SEARCH_VEL": 0, "HOME_LATCH_VEL": -50, "HOME_FINAL_VEL": 50, "HOME_USE_INDEX": "YES"}
    joint = limits | homing | {"TYPE": "LINEAR", "FERROR": 30, "MIN_FERROR": 30}
    sections: dict[str, dict[str, Any]] = {
        "EMC": {"VERSION": 1.1, "NML_FILE": "machine.nml"},
        "RS274NGC": {"PARAMETER_FILE": "machine.var"},
        "EMCMOT": {"COMM_TIMEOUT": 15},
        "EMCIO": {"EMCIO": "io", "CYCLE_TIME": 0.05, "TOOL_TABLE": "machine.tbl"},
        "TASK": {"CYCLE_TIME": 0.005},
        "TRAJ": {"COORDINATES": JOINTS.upper(), "LINEAR_UNITS": "mm", "ANGULAR_UNITS": "degree"},
        "KINS": {"JOINTS": len(JOINTS), "KINEMATICS": "trivkins"},
    }
    for k, letter in enumerate(JOINTS.upper()):
        sections |= {f"AXIS_{letter}": limits, f"JOINT_{k}": joint | {"HOME_SEQUENCE": k}}
    return "".join(f"[{name}]\n" + "".join(f"{k} = {v}\n" for k, v in keys.items()) for name, keys in sections.items())


def nml_file() -> str:
    """LinuxCNC's own, without its network server: the first process to use a buffer makes it instead."""
    text = re.sub(r" TCP=\d+|P emcsvr.*", "", Path("/usr/share/linuxcnc/linuxcnc.nml").read_text())
    return re.sub(r"^(P (?:tool +\w+|emc +emc(?:Command|Status))(?: +\S+){5} +)0", r"\g<1>1", text, flags=re.MULTILINE)


def hal_file() -> list[str]:
    """The machine, wired as pncconf would, with the recording of the manual."""
    lines = [
        "loadusr -Wn iocontrol io -ini machine.ini",
        *(f"loadrt {module}" for module in ("tpmod", "homemod", f"trivkins coordinates={JOINTS}")),
        f"loadrt motmod servo_period_nsec={round(STEP * 1e9)} num_joints={len(JOINTS)}",
        f"loadrt pid num_chan={len(JOINTS)}",
        f"loadrt {AXIS} count={len(JOINTS)}",
        f"loadrt sampler depth=30000 cfg=b{'f' * len(SIGNALS) * len(JOINTS)}",
        "addf motion-command-handler servo-thread",
        "addf motion-controller servo-thread",
        *(f"addf pid.{k}.do-pid-calcs servo-thread" for k in range(len(JOINTS))),
        "addf sampler.0 servo-thread",
        "net estop iocontrol.0.user-enable-out => iocontrol.0.emc-enable-in",
        "net machine-is-enabled <= motion.motion-enabled",
        "net running motion.digital-out-00 => sampler.0.pin.0",
    ]
    for k, x in enumerate(JOINTS):
        axis, pid, joint = f"{AXIS.replace('_', '-')}.{k}", f"pid.{k}", f"joint.{k}"
        setpoint, position, output, error, _ = (
            f"sampler.0.pin.{1 + k * len(SIGNALS) + n}" for n in range(len(SIGNALS))
        )
        lines += [
            f"addf {axis} servo-thread",
            *(f"setp {pid}.{name} {value}" for name, value in (PID | {"bias": 0, "error-previous-target": 0}).items()),
            f"net {x}-enable {joint}.amp-enable-out => {pid}.enable {axis}.released",
            f"net {x}-index-enable {joint}.index-enable <=> {axis}.index-enable {pid}.index-enable",
            f"net {x}-pos-cmd {joint}.motor-pos-cmd => {pid}.command",
            f"net {x}-pos-fb {axis}.position => {pid}.feedback {joint}.motor-pos-fb",
            f"net {x}-output {pid}.output => {axis}.force {output}",
            f"net {x}-joint-cmd {joint}.pos-cmd => {setpoint}",
            f"net {x}-joint-fb {joint}.pos-fb => {position}",
            f"net {x}-error {pid}.error => {error}",
        ]
    return lines


@contextmanager
def installed(component: Path) -> Iterator[None]:
    try:
        _run(["halcompile", "--install", component.name], cwd=component.parent)
        yield
    finally:
        (MODULES / f"{component.stem}.so").unlink(missing_ok=True)


def record(programs: Sequence[str], user: str, exported: str = "") -> tuple[list[np.ndarray], np.ndarray]:
    """The `SIGNALS`, `(samples, joints, signals)`, during each program, and during all the rest.

    Args:
        exported: HAL to load after the machine's own.
    """
    names, count = [f"program{k}.ngc" for k in range(len(programs))], len(SIGNALS)
    biases = [
        f"net {EXPORT.replace('_', '-')}-force-{k} => sampler.0.pin.{(k + 1) * count}" for k in range(len(JOINTS))
    ]
    hal = [*hal_file(), *[exported, *biases] * bool(exported)]
    hal += ["loadusr halsampler -t log.txt", "start", "loadusr -Wn inihal milltask -ini machine.ini"]
    hal += [
        f"loadusr -w -i /usr/bin/python3 at_the_panel.py {' '.join(names)}",
        "unloadusr inihal",
        "loadusr -w sleep 1",
        "",
    ]
    files = {"run.hal": "\n".join(hal), "machine.ini": ini_file(), "machine.nml": nml_file(), "machine.tbl": ""}
    files |= {"machine.var": "", "at_the_panel.py": (HERE / "linuxcnc_operator.py").read_text()}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file, text in (files | dict(zip(names, programs, strict=True))).items():
            (folder / file).write_text(text)
        _halrun(folder, user)
        log = np.loadtxt((folder / "log.txt").read_text().splitlines()[:-1])
    if (np.diff(log[:, 0]) != 1).any():
        raise RuntimeError("halsampler lost samples")
    parts = np.split(log[:, 2:].reshape(len(log), len(JOINTS), count), np.flatnonzero(np.diff(log[:, 1])) + 1)
    return parts[1::2], np.concatenate(parts[::2])


def figures(running: np.ndarray, rest: np.ndarray) -> dict[str, float]:
    """In m and N. The `rest` is homing, two rapid moves, and switching off and on, once in mid-move."""
    _, _, output, error, bias = rest.T
    return {
        "error": 1e-3 * float(np.sqrt(np.mean(running[..., SIGNALS.index("error")] ** 2))),
        "largest output in the program": float(np.abs(running[..., SIGNALS.index("output")]).max()),
        "largest output otherwise": float(np.abs(output).max()),
        "largest feedforward otherwise": float(np.abs(bias).max()),
        "largest error otherwise": 1e-3 * float(np.abs(error[output != 0]).max()),
    }


def experiment(
    out: Path, seconds: float = 15.0, seed: int = 0, user: str = "nobody", exports: Sequence[str] = tuple(EXPORTS)
) -> dict[str, dict[str, float]]:
    """The `figures` "before" and with each of the `exports`, which are learned from one program and run another."""
    out.mkdir(parents=True, exist_ok=True)
    first, second, component = program(seconds, 2 * seed), program(seconds, 2 * seed + 1), out / f"{EXPORT}.comp"
    with installed(Path(shutil.copy(HERE / "linuxcnc_axis.comp", out / f"{AXIS}.comp"))):
        (training, before), rest = record([first, second], user)
        found, heading = {"before": figures(before, rest)}, ",".join(f"{s}_{x}" for x in JOINTS for s in SIGNALS)
        np.savetxt(out / "training.csv", training.reshape(len(training), -1), "%.6f", ",", header=heading, comments="")
        roles = zip(["reference", "position", "force"], SIGNALS, strict=False)
        channels = [f"--{role}={signal}_{x}" for role, signal in roles for x in JOINTS]
        _gpsnap("learn", out / "training.csv", "--out", out, *channels, "--unit", "mm", "--sample-time", STEP)
        for name in exports:
            result = _gpsnap("export", out, "--out", component, "--unit", "mm", "--overwrite", *EXPORTS[name])
            with installed(component):
                (after,), rest = record([second], user, component.with_suffix(".hal").read_text())
            predicted = float(np.sqrt(np.mean(np.square(result["predicted_error"]))))
            found[name] = figures(after, rest) | {"predicted": predicted, "delay": result["delay"]}
    return found


def _halrun(folder: Path, user: str) -> None:
    """As `user` if this is root, which LinuxCNC refuses to run as."""
    identity: dict[str, Any] = {}
    if os.geteuid() == 0:
        import pwd

        account = pwd.getpwnam(user)
        if account.pw_uid == 0:
            raise SystemExit("--user: LinuxCNC needs an ordinary user.")
        identity = {"user": account.pw_uid, "group": account.pw_gid, "extra_groups": []}
        for path in (folder, *folder.iterdir()):
            os.chown(path, account.pw_uid, account.pw_gid)
    environment = {"HOME": str(folder), "PATH": "/usr/bin:/bin", "INI_FILE_NAME": str(folder / "machine.ini")}
    with (folder / "said.txt").open("w+") as said:  # a pipe would wait for every process that LinuxCNC started
        streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": said, "stderr": said}
        subprocess.run(["halrun", "-f", "run.hal"], cwd=folder, env=environment, **streams, **identity)
    if "The operator is done." not in (text := (folder / "said.txt").read_text()):
        raise RuntimeError(f"LinuxCNC failed:\n{text}")


def _run(command: list[str], **options: Any) -> None:
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, **options)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{done.stdout}{done.stderr}")


def _gpsnap(*arguments: object) -> Any:
    with redirect_stdout(StringIO()) as printed, suppress(SystemExit):
        app([*map(str, arguments), "--json"])
    return json.loads(printed.getvalue())


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--seconds", type=float, default=15.0, help="of each program")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--user", default=os.environ.get("SUDO_USER") or "nobody", help="who runs halrun, under root")
    options = parser.parse_args()
    if cause := obstacle():
        raise SystemExit(f"{cause}.")
    found = experiment(options.out, options.seconds, options.seed, options.user)
    for name, values in found.items():
        print(name, {key: float(f"{value:.3g}") for key, value in values.items()})
    save_results(options.out, found)


if __name__ == "__main__":
    main()
