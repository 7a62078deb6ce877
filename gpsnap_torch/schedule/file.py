"""The saved form of a schedule: one JSON file with a format version and a checksum. docs/formats.md describes it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from os import PathLike
from typing import Any, TypeVar

import torch
from torch import Tensor

from gpsnap_torch.errors import InputError
from gpsnap_torch.files import read_document, write_document
from gpsnap_torch.gp.kernels import KernelChoice
from gpsnap_torch.gp.regression import Observations
from gpsnap_torch.motion import Basis, Reference
from gpsnap_torch.motion.basis import Term
from gpsnap_torch.motion.reference import DERIVATIVES
from gpsnap_torch.schedule.drive import Drive, recorded_terms
from gpsnap_torch.tensors import as_tensor

_KIND = "gpsnap_torch schedule"
_VERSION = 1
Built = TypeVar("Built")


@dataclass(frozen=True, eq=False)
class Setup:
    """Everything about a schedule that does not come from trials; the fields are those of `Schedule.fit`."""

    names: tuple[str, ...]
    variables: tuple[str, ...]
    bounds: Tensor
    kernel: KernelChoice
    mean: str
    constant: tuple[str, ...]
    drive: Drive | None


def save(path: str | PathLike[str], data: Observations, setup: Setup, state: dict[str, Any]) -> None:
    body = {
        "names": setup.names,
        "variables": setup.variables,
        "bounds": setup.bounds.tolist(),
        "kernel": setup.kernel if isinstance(setup.kernel, str) else None,
        "mean": setup.mean,
        "constant": setup.constant,
        "drive": setup.drive and _drive_to_json(setup.drive),
        "observations": {field.name: _listed(getattr(data, field.name)) for field in fields(data)},
        "fit": state,
    }
    write_document(path, _KIND, _VERSION, body)


def load(
    path: str | PathLike[str],
    build: Callable[[Observations, Setup, Any], Built],
    terms: Mapping[str, Term] | None,
    kernel: KernelChoice | None,
    device: torch.device,
) -> Built:
    body = read_document(path, _KIND, _VERSION)
    if (body["kernel"] is None) == (kernel is None):
        raise InputError(f"{path}: pass kernel= if, and only if, the schedule was fitted with a kernel of your own.")

    def tensor(value: Any) -> Any:
        return None if value is None else as_tensor(value, str(path)).to(device)

    drive = None
    if stored := body["drive"]:
        move = stored["reference"]
        reference = move and Reference(**{name: tensor(move[name]) for name in DERIVATIVES}, sample_time=move["step"])
        signals = {name: tensor(signal) for name, signal in stored["custom"].items()}
        custom = recorded_terms(signals, reference, terms) if reference else terms
        basis = Basis(
            stored["terms"], axes=stored["axes"], structure=stored["masks"], preview=stored["preview"], custom=custom
        )
        drive = Drive(basis, reference, tensor(stored["force_limit"]))
    names, variables, constant = (tuple(body[key]) for key in ("names", "variables", "constant"))
    setup = Setup(names, variables, tensor(body["bounds"]), body["kernel"] or kernel, body["mean"], constant, drive)
    data = Observations(**{name: tensor(value) for name, value in body["observations"].items()})
    try:
        return build(data, setup, body["fit"])
    except (KeyError, RuntimeError):
        raise InputError(f"{path}: the schedule was fitted with another kernel than the one given.") from None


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
    }


def _listed(tensor: Tensor | None) -> Any:
    return None if tensor is None else tensor.tolist()
