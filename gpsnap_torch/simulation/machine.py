"""A simulated machine, to stand where the hardware would."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpsnap_torch.campaign.campaign import Campaign
from gpsnap_torch.config import ConfigSource, read_config
from gpsnap_torch.definition.records import Trial
from gpsnap_torch.definition.systems import build_plant, per_axis
from gpsnap_torch.errors import InputError
from gpsnap_torch.motion import Reference
from gpsnap_torch.systems import Loop, StateSpace, as_system
from gpsnap_torch.tensors import ArrayLike, as_tensor, batch_shape


class SimulatedMachine:
    """A position-dependent plant under feedback, with an imperfect sensor. Call it with a trial to get the error.

    The noise of a trial depends on `seed` and the trial's number alone. Rounding and friction are applied as
    disturbances that the loop reacts to, not within it, so neither causes a limit cycle or sticking.

    Args:
        plant: a function from positions `(..., d)` to a system of batch shape `(...)`; a continuous one is held.
        controller: a sampled system, such as a campaign's `model.controller`.
        noise: the sensor's standard deviation. This and the next three are a number, or one per axis.
        resolution: the sensor's step; 0 for none.
        coulomb: the friction force against the reference's velocity.
        offset: a constant force against the actuator.
    """

    def __init__(
        self,
        plant: Callable[[Tensor], Any],
        controller: StateSpace,
        *,
        noise: ArrayLike = 0.0,
        resolution: ArrayLike = 0.0,
        coulomb: ArrayLike = 0.0,
        offset: ArrayLike = 0.0,
        seed: int = 0,
    ) -> None:
        self.plant, self.controller, self.seed = plant, as_system(controller), seed
        if self.controller.sample_time is None:
            raise InputError("controller: expected a sampled system; call discretize(sample_time, 'tustin') first.")
        self._sample_time = self.controller.sample_time
        self._noise, self._resolution, self._coulomb, self._offset = (
            per_axis(as_tensor(value, key).flatten().tolist(), self.controller.inputs, key).to(self.controller.A)
            for key, value in [("noise", noise), ("resolution", resolution), ("coulomb", coulomb), ("offset", offset)]
        )

    @classmethod
    def from_config(cls, config: ConfigSource, controller: StateSpace) -> "SimulatedMachine":
        """The machine that a configuration's `[plant]` describes."""
        config = read_config(config)
        if (table := config.plant) is None:
            raise InputError("the configuration has no [plant] to simulate; for a real machine, use ask and tell.")
        plant = build_plant(table, list(config.positions), config.sample_time)
        flaws = table.model_dump(include={"noise", "resolution", "coulomb", "offset"})
        return cls(plant, controller, **flaws, seed=config.learning.seed)

    def __call__(self, trial: Trial) -> Tensor:
        """The measured error, `(samples, outputs)`, on the CPU."""
        reference, loop = trial.reference.to(self.controller.A), self.loop(trial.position)
        white = np.random.default_rng([self.seed, trial.number]).standard_normal(reference.shape)
        noise = as_tensor(white, "noise", reference) * self._noise
        error = loop.error(reference - noise, trial.feedforward.to(reference) - self.disturbance(reference))
        if self._resolution.any():
            rounding = error - self._rounded(reference, error)
            error = self._rounded(reference, error + rounding - loop.sensitivity.simulate(rounding))
        return error.cpu()

    def loop(self, positions: ArrayLike) -> Loop:
        """The closed loop frozen at `positions` `(..., d)`. An unstable one raises."""
        rho = as_tensor(positions, "positions", self.controller.A)
        loop = Loop(self._sampled(rho), self.controller)
        if not (stable := loop.is_stable().flatten()).all():
            position = rho.reshape(len(stable), -1)[stable.byte().argmin()].tolist()
            raise InputError(f"the loop is unstable at position {position}; lower the controller's bandwidth.")
        return loop

    def disturbance(self, reference: Tensor) -> Tensor:
        """The force `(samples, inputs)` that friction and offset take, for a `reference` `(samples, axes)`."""
        return self._coulomb * torch.gradient(reference, dim=0)[0].sign() + self._offset

    def error_along(self, path: ArrayLike | Reference, reference: Reference, feedforward: ArrayLike) -> Tensor:
        """The error `(..., samples, outputs)`, without noise, while the position follows `path` `(..., samples, d)`.

        Each sample uses the plant frozen at that sample's position, so the states must mean the same at all of them.
        """
        rho = as_tensor(path.position if isinstance(path, Reference) else path, "path", self.controller.A)
        setpoint = reference.position.to(rho)
        loop = Loop(self._sampled(rho), self.controller)
        force = as_tensor(feedforward, "feedforward", rho) - self.disturbance(setpoint)
        return loop.sensitivity.simulate_varying(setpoint) - loop.process_sensitivity.simulate_varying(force)

    def _sampled(self, positions: Tensor) -> StateSpace:
        system = as_system(self.plant(positions)).to(positions.device, positions.dtype).discretize(self._sample_time)
        batch = batch_shape("plant and positions", system.batch_shape, positions.shape[:-1])
        return StateSpace(system.A, system.B, system.C, system.D.expand(*batch, -1, -1), system.sample_time)

    def _rounded(self, reference: Tensor, error: Tensor) -> Tensor:
        step = self._resolution
        return torch.where(step > 0, reference - ((reference - error) / step).round() * step, error)


def run_campaign(
    campaign: Campaign, machine: Callable[[Trial], ArrayLike], after_trial: Callable[[Trial], object] | None = None
) -> None:
    """Ask and tell until the campaign is over. Traces from a `SimulatedMachine` are never held to be suspect."""
    while (trial := campaign.ask()) is not None:
        campaign.tell(trial, machine(trial), accept=isinstance(machine, SimulatedMachine))
        if after_trial:
            after_trial(trial)
