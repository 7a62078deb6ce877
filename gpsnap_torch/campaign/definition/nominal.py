"""The nominal loop, from the configuration or from Python objects, and as it is stored."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from gpsnap_torch.config import Config
from gpsnap_torch.errors import InputError, about
from gpsnap_torch.plants.configured.controller import build_controller
from gpsnap_torch.plants.configured.response import from_python_control, read_response
from gpsnap_torch.plants.configured.systems import build_plant
from gpsnap_torch.systems import Loop, StateSpace, as_system
from gpsnap_torch.systems.fitting import ResponseFit, fit_measured
from gpsnap_torch.tensors import as_tensor


class MeasuredLoop(Loop):
    """A loop whose plant was fitted to a frequency response. `fit` sets the two side by side."""

    def __init__(self, plant: StateSpace, controller: StateSpace, fit: ResponseFit) -> None:
        super().__init__(plant, controller)
        self.fit = fit


def nominal_loop(config: Config, model: Any, controller: Any) -> Loop:
    step, table = config.sample_time, config.model
    if controller is None and not config.controller:
        raise InputError("the configuration has no [controller]; add one, or pass controller= in Python.")
    if model is None and table is None:
        raise InputError("the configuration has no [model]; add one (a mass is enough), or pass model= in Python.")
    parts = config.controller or []
    if controller is not None:
        fixed: StateSpace | None = _sampled(controller, step, "tustin")
    else:
        fixed = None if any(part.bandwidth for part in parts) else build_controller(parts, step)

    file = table.frequency_response if table and model is None else None
    if file or hasattr(model, "omega"):
        delay = table.delay_samples if table and file else 0

        def close(plant: StateSpace) -> Loop:
            return Loop(plant.delay(delay), fixed or build_controller(parts, step, plant))

        data = read_response(file, step) if file else from_python_control(model, step)
        with about(file.file) if file else nullcontext():
            fitted, fit = fit_measured(data, step, close)
        loop = close(fitted)
        return MeasuredLoop(loop.plant, loop.controller, fit)

    at = as_tensor((table and table.at) or [sum(limits) / 2 for limits in config.positions.values()], "model.at")
    if model is None and table is not None:
        plant = build_plant(table, list(config.positions), step)(at)
    else:
        plant = _sampled(model(at) if callable(model) and not hasattr(model, "dt") else model, step, "zoh")
    loop = Loop(plant, fixed or build_controller(parts, step, plant))
    if not loop.is_stable():
        raise InputError(
            f"the nominal loop is unstable, with a pole of size {loop.sensitivity.poles().abs().max():.6g}; "
            "check the sign, units and sample time of the controller and the model."
        )
    return loop


def loop_arrays(loop: Loop) -> dict[str, np.ndarray]:
    """What `restored_loop` needs. All are real."""
    arrays = {
        f"{prefix}_{name}": matrix.detach().cpu().double().numpy()
        for prefix, system in [("model", loop.plant), ("controller", loop.controller)]
        for name, matrix in zip("ABCD", system.matrices, strict=True)
    }
    for name, value in asdict(loop.fit).items() if isinstance(loop, MeasuredLoop) else ():
        arrays[f"response_{name}"] = np.stack([value.real, value.imag]) if np.iscomplexobj(value) else np.array(value)
    return arrays


def restored_loop(arrays: Mapping[str, np.ndarray], sample_time: float, device: torch.device) -> Loop:
    def system(prefix: str) -> StateSpace:
        A, B, C, D = (as_tensor(arrays[f"{prefix}_{name}"], name).to(device) for name in "ABCD")
        return StateSpace(A, B, C, D, sample_time)

    plant, controller = system("model"), system("controller")
    if "response_hertz" not in arrays:
        return Loop(plant, controller)
    hertz, band, misfit, mass = (arrays[f"response_{name}"] for name in ("hertz", "band", "misfit", "mass"))
    measured, fitted = (arrays[name][0] + 1j * arrays[name][1] for name in ("response_measured", "response_fitted"))
    return MeasuredLoop(plant, controller, ResponseFit(hertz, measured, fitted, band, float(misfit), mass))


def _sampled(system: Any, step: float, method: Any) -> StateSpace:
    converted = as_system(system).to("cpu", torch.float64)
    if converted.batch_shape:
        raise InputError(f"expected a single system, got a batch of shape {tuple(converted.batch_shape)}.")
    return converted.discretize(step, method)
