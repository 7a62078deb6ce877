"""The nominal loop, from the configuration or from Python objects."""

import math
from typing import Any

import numpy as np
import torch

from gpsnap_torch.config import Config
from gpsnap_torch.definition.controller import build_controller
from gpsnap_torch.definition.systems import build_plant
from gpsnap_torch.errors import InputError
from gpsnap_torch.systems import Loop, StateSpace, as_system, fit_frequency_response
from gpsnap_torch.tensors import as_tensor


def nominal_loop(config: Config, model: Any, controller: Any) -> Loop:
    step, table = config.sample_time, config.model
    centre = [sum(limits) / 2 for limits in config.positions.values()]
    at = as_tensor((table and table.at) or centre, "model.at")

    def sampled(system: Any, method: Any) -> StateSpace:
        converted = as_system(system).to("cpu", torch.float64)
        if converted.batch_shape:
            raise InputError(f"expected a single system, got a batch of shape {tuple(converted.batch_shape)}.")
        return converted.discretize(step, method)

    if controller is not None:
        controller = sampled(controller, "tustin")
    elif not config.controller:
        raise InputError("the configuration has no [controller]; add one, or pass controller= in Python.")
    elif not any(part.bandwidth for part in config.controller):
        controller = build_controller(config.controller, step)
    if model is None and table is None:
        raise InputError("the configuration has no [model]; add one (a mass is enough), or pass model= in Python.")

    def nominal(stable_with: StateSpace | None) -> StateSpace:
        if model is None and table is not None:
            return build_plant(table, list(config.positions), step, stable_with)(at)
        if hasattr(model, "omega"):  # python-control's measured frequency response
            response = model.frdata if hasattr(model, "frdata") else model.fresp
            return fit_frequency_response(model.omega / (2 * math.pi), np.moveaxis(response, -1, 0), step, stable_with)
        return sampled(model(at) if callable(model) and not hasattr(model, "dt") else model, "zoh")

    controller = controller or build_controller(config.controller or [], step, nominal(None))
    loop = Loop(nominal(controller), controller)
    if not loop.is_stable():
        raise InputError(
            f"the nominal loop is unstable, with a pole of size {loop.sensitivity.poles().abs().max():.6g}; "
            "check the sign, units and sample time of the controller and the model."
        )
    return loop
