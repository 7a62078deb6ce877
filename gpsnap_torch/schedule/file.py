"""The saved form of a schedule: one JSON file with a format version and a checksum. docs/formats.md describes it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from os import PathLike
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from gpsnap_torch.errors import InputError
from gpsnap_torch.files import read_document, write_document
from gpsnap_torch.gp.kernels import KernelChoice
from gpsnap_torch.gp.posterior import AxisEvidence, Evidence
from gpsnap_torch.gp.regression import Observations
from gpsnap_torch.gp.series import Columns, Sizes
from gpsnap_torch.motion import Basis, Reference
from gpsnap_torch.motion.reference import DERIVATIVES
from gpsnap_torch.schedule.drive import Drive, recorded_terms
from gpsnap_torch.schedule.forecast import Forecast, packed, unpacked
from gpsnap_torch.tensors import as_tensor
from gpsnap_torch.terms.forces import AxisForces
from gpsnap_torch.terms.term import OwnTerms, classes, functions

_KIND = "gpsnap_torch schedule"
_VERSION = 3
_VECTORS = ("values", "centre", "unit", "effect")
Built = TypeVar("Built")


@dataclass(frozen=True, eq=False)
class Setup:
    """Everything about a schedule that is not fitted. All but the last two are the arguments of `Schedule.fit`."""

    names: tuple[str, ...]
    variables: tuple[str, ...]
    bounds: Tensor
    kernel: KernelChoice
    mean: str
    constant: tuple[str, ...]
    drive: Drive | None
    forecast: Forecast | None = None
    gains: list[dict[str, tuple[float, float]]] | None = None


def save(path: str | PathLike[str], body: dict[str, Any]) -> None:
    write_document(path, _KIND, _VERSION, body)


def read(path: str | PathLike[str]) -> dict[str, Any]:
    return read_document(path, _KIND, _VERSION)


def to_json(data: Observations | Evidence, setup: Setup, state: dict[str, Any]) -> dict[str, Any]:
    return {
        "names": setup.names,
        "variables": setup.variables,
        "bounds": setup.bounds.tolist(),
        "kernel": setup.kernel if isinstance(setup.kernel, str) else None,
        "mean": setup.mean,
        "constant": setup.constant,
        "drive": setup.drive and _drive_to_json(setup.drive),
        "observations": _observations_to_json(data),
        "gains": setup.gains,
        "fit": state,
        "forecast": setup.forecast and setup.forecast.to_json(),
    }


def from_json(
    body: dict[str, Any],
    path: str | PathLike[str],
    build: Callable[[Observations | Evidence, Setup, Any], Built],
    terms: OwnTerms | None,
    kernel: KernelChoice | None,
    device: torch.device,
) -> Built:
    """`path` says where `body` came from, for messages."""
    if (body["kernel"] is None) == (kernel is None):
        raise InputError(f"{path}: pass kernel= if, and only if, the schedule was fitted with a kernel of your own.")

    def tensor(value: Any) -> Any:
        return None if value is None else as_tensor(value, str(path)).to(device)

    drive, bounds = None, tensor(body["bounds"])
    if stored := body["drive"]:
        move = stored["reference"]
        reference = move and Reference(**{name: tensor(move[name]) for name in DERIVATIVES}, sample_time=move["step"])
        signals = {name: tensor(signal) for name, signal in stored["custom"].items()}
        custom = recorded_terms(signals, reference, terms) if reference else functions(terms)
        basis = Basis(
            stored["terms"], axes=stored["axes"], structure=stored["masks"], preview=stored["preview"], custom=custom
        )
        forces = (
            AxisForces.restored(axis, k, classes(terms), bounds) for k, axis in enumerate(stored.get("forces", ()))
        )
        drive = Drive(basis, reference, tensor(stored["force_limit"]), tuple(forces))
    names, variables, constant = (tuple(body[key]) for key in ("names", "variables", "constant"))
    forecast = body.get("forecast") and Forecast.from_json(body["forecast"])
    gains = body.get("gains") and [{name: tuple(pair) for name, pair in axis.items()} for axis in body["gains"]]
    setup = Setup(names, variables, bounds, body["kernel"] or kernel, body["mean"], constant, drive, forecast, gains)
    observed = body["observations"]
    data: Observations | Evidence
    if "axes" in observed:
        data = Evidence(
            tuple(_axis_from_json(axis, setup.kernel, bounds) for axis in observed["axes"]),
            tensor(observed["positions"]),
        )
    else:
        data = Observations(**{name: tensor(value) for name, value in observed.items()})
    try:
        return build(data, setup, body["fit"])
    except (KeyError, RuntimeError):
        raise InputError(f"{path}: the schedule was fitted with another kernel than the one given.") from None


def _observations_to_json(data: Observations | Evidence) -> dict[str, Any]:
    if isinstance(data, Observations):
        return {field.name: _listed(getattr(data, field.name)) for field in fields(data)}
    axes = [
        {"columns": vars(axis.columns), "parameters": axis.parameters}
        | {"rows": packed(axis.rows.cpu().numpy()[np.triu_indices(len(axis.rows))])}
        | {name: getattr(axis, name).tolist() for name in _VECTORS}
        | {"sizes": {name: size.tolist() for name, size in vars(axis.sizes).items()}}
        for axis in data.axes
    ]
    return {"positions": data.positions.tolist(), "axes": axes}


def _axis_from_json(axis: Mapping[str, Any], kernel: KernelChoice, like: Tensor) -> AxisEvidence:
    rows = np.zeros((len(axis["values"]),) * 2)
    rows[np.triu_indices(len(rows))] = unpacked(axis["rows"], rows.size)
    vectors: dict[str, Any] = {name: like.new_tensor(axis[name]) for name in _VECTORS}
    columns: dict[str, Any] = {name: tuple(part) for name, part in axis["columns"].items()}
    columns["degrees"] = tuple(map(tuple, columns["degrees"]))
    return AxisEvidence(
        Columns(**columns),
        tuple(axis["parameters"]),
        like.new_tensor(rows),
        sizes=Sizes(**{name: like.new_tensor(size) for name, size in axis["sizes"].items()}),
        kernel=kernel,
        **vectors,
    )


def _drive_to_json(drive: Drive) -> dict[str, Any]:
    basis, move = drive.basis, drive.reference
    return {
        "terms": basis.terms,
        "axes": basis.axes,
        "masks": basis.masks,
        "preview": basis.preview,
        "custom": {name: as_tensor(term(move), name).tolist() for name, term in basis.custom.items()} if move else {},
        "reference": move and {"step": move.sample_time} | {name: getattr(move, name).tolist() for name in DERIVATIVES},
        "force_limit": _listed(drive.force_limit),
        "forces": [axis.stored() for axis in drive.forces],
    }


def _listed(tensor: Tensor | None) -> Any:
    return None if tensor is None else tensor.tolist()
