"""The error that each export predicts, beside the one measured when a simulated drive runs it.

    python experiments exports --out results/exports

The exports come from four tours of a reference axis, and are measured on the fifth, which was not learned from.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpsnap_torch import Campaign, Reference
from gpsnap_torch.io import export
from gpsnap_torch.simulation.machine import SimulatedMachine
from gpsnap_torch.study import reference_axis

TOURS = 4
PLAIN = "velocity,acceleration,coulomb"
FORMS: dict[str, dict[str, Any]] = {
    "constant gains": {},
    "constant gains, 3 harmonics": {"harmonics": 3},
    "three gains, a table of 4096": {"terms": PLAIN, "cogging_table": 4096},
    "the same with an advance": {"terms": f"{PLAIN},advance", "cogging_table": 4096},
    "gains at 5 positions, a table of 4096": {"gains": 5, "cogging_table": 4096},
}


def drive_force(content: dict[str, Any], path: Reference, move: Reference) -> Tensor:
    """What a drive of one axis makes of exported gains in SI, `(samples, 1)`."""
    x, time, force = path.position[:, 0].numpy(), move.time.numpy(), np.zeros(len(move.time))
    columns = np.reshape(content["values"], (-1, len(content["names"]))).T
    levels = content["grid"][0] if content["grid"] else [0.0]
    gains = {name: np.interp(x, levels, column) for name, column in zip(content["names"], columns, strict=True)}
    ahead = time + gains.pop("advance", 0.0)
    for name, gain in gains.items():
        special = {"coulomb": move.velocity.sign(), "offset": torch.ones_like(move.velocity)}
        force += gain * np.interp(ahead, time, (special[name] if name in special else getattr(move, name))[:, 0])
    for cogging in content["cogging"]:
        if "phase" in cogging:
            force += np.sin(2 * np.pi * x[:, None] / cogging["period"] + cogging["phase"]) @ cogging["amplitude"]
        else:
            force += np.interp(x, cogging["position"], cogging["force"], period=cogging.get("repeats"))
    return torch.from_numpy(force[:, None])


def compare(axis: str, out: Path) -> dict[str, dict[str, float]]:
    """RMS errors in m, by form."""
    config = reference_axis(axis)
    campaign = Campaign.create(None, config)
    machine = SimulatedMachine.from_config(config, campaign.model.controller)
    for tour in range(TOURS + 1):
        if tour == TOURS:
            exports = {name: export(campaign, **options) for name, options in FORMS.items()}
            schedule, whole = campaign.schedule(), export(campaign, out / f"{axis}.h")
        trial = campaign.ask()
        assert trial is not None
        campaign.tell(trial, machine(trial))
    last = campaign.results[-1]
    path = schedule.drive.path(last.position, last.reference)
    forces = {name: drive_force(result.content, path, last.reference) for name, result in exports.items()}
    forces["code"], exports["code"] = schedule.feedforward_along(path, last.reference), whole
    found = {}
    for name, force in forces.items():
        error = machine.run(last.position, last.reference.position, force, seed=99).error[last.run_in :]
        (predicted,) = exports[name].predicted_error or [np.nan]
        found[name] = {"predicted": predicted, "measured": error.square().mean().sqrt().item()}
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, required=True)
    out = parser.parse_args().out
    results = {axis: compare(axis, out) for axis in ("cogging", "stage")}
    (out / "results.json").write_text(json.dumps(results, indent=2) + "\n")
    for axis, forms in results.items():
        for name, errors in forms.items():
            print(f"{axis}, {name}: " + ", ".join(f"{kind} {1e6 * size:.3g} um" for kind, size in errors.items()))


if __name__ == "__main__":
    main()
