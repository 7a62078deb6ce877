"""LinuxCNC's own `pid` controls a simulated axis with cogging: record, learn, load the export, and record again.

    sudo python experiments linuxcnc --out results/linuxcnc

LinuxCNC loads components only from its own folder, so two are installed there for the run and removed afterwards;
that alone needs root. `halrun` runs as an ordinary user. No real-time kernel is needed, and a busy computer changes
nothing: everything is in one thread, the axis counts periods, and the buffers hold a whole run.
"""

import argparse
import json
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout, suppress
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np

from gpsnap_torch.cli.main import app

MODULES = Path("/usr/lib/linuxcnc/modules")
AXIS, EXPORT = "gpsnap_axis", "gpsnap_learned"
STEP, TRAVEL = 1e-3, 400.0  # s, mm
SKIPPED = 500  # samples in which the integrator takes up the cogging, before the first move
PID = {"Pgain": 100.0, "Igain": 1600.0, "Dgain": 1.7, "FF1": 0.015, "FF2": 0.012}  # N and mm; the last two are exact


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


def moves(seconds: float, seed: int) -> np.ndarray:
    """Trapezoids, as LinuxCNC plans them, up and down the travel; `(samples,)` in mm, from rest at 0."""
    rng, parts, direction = np.random.default_rng(seed), [np.zeros(SKIPPED)], 1
    while True:
        here, length = parts[-1][-1], rng.uniform(15, 110)
        direction = -direction if here == (TRAVEL if direction > 0 else 0) else direction
        stop = np.clip(here + direction * length * (-0.3 if rng.random() < 0.15 else 1), 0, TRAVEL)
        speed, acceleration = rng.uniform(120, 400), rng.uniform(1500, 4000)
        ramp = min(speed / acceleration, np.sqrt(abs(stop - here) / acceleration))
        if not ramp:
            continue
        end = ramp + abs(stop - here) / (acceleration * ramp)
        t = np.arange(0, end + rng.uniform(0.06, 0.15), STEP)
        corners = np.array([0, ramp, end - ramp, end])
        covered = (t[:, None] - corners).clip(0) ** 2 @ [1, -1, -1, 1] * acceleration / 2
        parts.append(np.where(t < end, here + np.sign(stop - here) * covered, stop))
        if sum(map(len, parts)) * STEP >= seconds:
            return np.concatenate(parts)


@contextmanager
def installed(component: Path) -> Iterator[None]:
    try:
        _run(["halcompile", "--install", component.name], cwd=component.parent)
        yield
    finally:
        (MODULES / f"{component.stem}.so").unlink(missing_ok=True)


def record(setpoints: Sequence[np.ndarray], user: str, lines: str = "") -> list[str]:
    """halsampler's text for each of some like axes, side by side: sample, command, feedback and output.

    Args:
        lines: HAL that feeds joint 0 to the first pid, in place of a plain net.
    """
    count, samples = len(setpoints), max(map(len, setpoints))
    hal = [
        f"loadrt threads name1=servo-thread period1={round(STEP * 1e9)}",
        f"loadrt streamer depth={samples + 8} cfg=bf{'f' * count}",
        f"loadrt sampler depth={','.join([str(2 * samples)] * count)} cfg={','.join(['fff'] * count)}",
        f"loadrt pid num_chan={count}",
        f"loadrt {AXIS} count={count}",
        "addf streamer.0 servo-thread",  # which stands in for the motion controller, under its names
        "alias pin streamer.0.pin.0 joint.0.homed",
        "alias pin streamer.0.pin.1 joint.0.pos-cmd",
        *(f"alias pin streamer.0.pin.{k + 2} joint.{k}.motor-pos-cmd" for k in range(count)),
        lines,
    ]
    for k in range(count):
        axis, pid = f"{AXIS.replace('_', '-')}.{k}", f"pid.{k}"
        plain = f"net command-{k} joint.{k}.motor-pos-cmd => {pid}.command sampler.{k}.pin.0"
        hal += [
            *(f"addf {function} servo-thread" for function in (f"{pid}.do-pid-calcs", f"sampler.{k}", axis)),
            *(f"setp {pid}.{name} {value}" for name, value in PID.items()),
            f"setp {pid}.error-previous-target false",
            f"setp {pid}.enable true",
            f"net {EXPORT.replace('_', '-')}-delayed-0 => sampler.0.pin.0" if lines and not k else plain,
            f"net feedback-{k} {axis}.position => {pid}.feedback sampler.{k}.pin.1",
            f"net output-{k} {pid}.output => {axis}.force sampler.{k}.pin.2",
        ]
    hal += ["loadusr -w halstreamer moves.txt", "start"]
    hal += [f"loadusr -w halsampler -c {k} -t -n {len(x)} log{k}.txt" for k, x in enumerate(setpoints)]
    padded = [np.pad(x, (0, samples - len(x)), "edge") for x in (setpoints[0], *setpoints)]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "run.hal").write_text("\n".join(hal) + "\n")
        np.savetxt(folder / "moves.txt", np.column_stack([np.ones(samples), *padded]), "%.17g")
        _halrun(folder, user, 120 + 10 * samples * STEP)
        return [(folder / f"log{k}.txt").read_text() for k in range(count)]


def following_error(log: str) -> float:
    """RMS, m."""
    number, command, feedback, _ = np.loadtxt(StringIO(log)).T
    if (np.diff(number) != 1).any():
        raise RuntimeError("halsampler lost samples")
    return 1e-3 * float(np.sqrt(np.mean((command - feedback)[SKIPPED:] ** 2)))


def experiment(out: Path, seconds: float = 15.0, seed: int = 0, user: str = "nobody") -> dict[str, float]:
    """RMS errors in m. The export is learned from one set of moves, and measured on another."""
    out.mkdir(parents=True, exist_ok=True)
    first, second = moves(seconds, 2 * seed), moves(seconds, 2 * seed + 1)
    component = out / f"{EXPORT}.comp"
    with installed(Path(shutil.copy(Path(__file__).with_name("linuxcnc_axis.comp"), out / f"{AXIS}.comp"))):
        training, before = record([first, second], user)
        (out / "training.txt").write_text(training)
        channels = ["--reference", "column2", "--position", "column3", "--force", "column4"]
        _gpsnap("learn", out / "training.txt", "--out", out, *channels, "--unit", "mm", "--sample-time", STEP)
        exported = _gpsnap("export", out, "--out", component, "--unit", "mm", "--overwrite")
        with installed(component):
            (after,) = record([second], user, component.with_suffix(".hal").read_text())
    (out / "before.txt").write_text(before)
    (out / "after.txt").write_text(after)
    (predicted,) = exported["predicted_error"]
    return {"before": following_error(before), "predicted": predicted, "after": following_error(after)}


def _halrun(folder: Path, user: str, timeout: float) -> None:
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
    environment = {"HOME": str(folder), "PATH": "/usr/bin:/bin"}
    _run(["halrun", "-f", "run.hal"], cwd=folder, env=environment, timeout=timeout, **identity)


def _run(command: list[str], **options: Any) -> None:
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, **options)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{done.stdout}{done.stderr}")


def _gpsnap(*arguments: object) -> Any:
    with redirect_stdout(StringIO()) as printed, suppress(SystemExit):
        app([*map(str, arguments), "--json"])
    return json.loads(printed.getvalue())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--seconds", type=float, default=15.0, help="of each recording")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--user", default=os.environ.get("SUDO_USER") or "nobody", help="who runs halrun, under root")
    options = parser.parse_args()
    if cause := obstacle():
        raise SystemExit(f"{cause}.")
    found = experiment(options.out, options.seconds, options.seed, options.user)
    (options.out / "results.json").write_text(json.dumps(found, indent=2) + "\n")
    before, predicted, after = (1e6 * found[name] for name in ("before", "predicted", "after"))
    print(f"RMS following error with FF1 and FF2: {before:.3g} um")
    print(f"with the export: {after:.3g} um, {before / after:.3g} times lower; predicted {predicted:.3g} um")


if __name__ == "__main__":
    main()
