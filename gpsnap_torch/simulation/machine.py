"""A simulated machine, to stand where the hardware would."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from pydantic import ValidationError
from torch import Tensor

from gpsnap_torch.axes import per_axis
from gpsnap_torch.campaign.campaign import Campaign
from gpsnap_torch.campaign.definition.records import Trial
from gpsnap_torch.config import ConfigSource, read_config
from gpsnap_torch.config.plant import Axis
from gpsnap_torch.errors import InputError
from gpsnap_torch.motion import Reference
from gpsnap_torch.plants.configured import controller as controllers
from gpsnap_torch.simulation.structure import (
    STEPS,
    grid_around,
    seen_by_controller,
    true_plant,
    variable_index,
    with_body,
)
from gpsnap_torch.systems import Loop, StateSpace, as_system
from gpsnap_torch.tensors import ArrayLike, as_tensor, batch_shape, block_matrix


@dataclass(frozen=True, eq=False)
class Recording:
    """What a drive would log, each `(samples, axes)` on the CPU.

    Attributes:
        position: as measured; absolute on an axis that travels along a variable, and from its start on any other.
        error: the setpoint less that position.
        force: the whole command, after saturation and before the delay and the amplifier.
    """

    position: Tensor
    error: Tensor
    force: Tensor


class SimulatedMachine:
    """A position-dependent plant under feedback, with an imperfect sensor. Call it with a trial to get the error.

    With `along` or `axis`, it is stepped sample by sample, with everything inside the loop. Without them it is linear
    and frozen at the trial's position, and rounding is a disturbance that causes no limit cycle. Either way, what is
    random in a trial depends on `seed` and the trial's number alone.

    Args:
        plant: a function from positions `(..., d)` to a system of batch shape `(...)`; a continuous one is held.
        controller: a sampled system, such as a campaign's `model.controller`.
        noise: the sensor's standard deviation. This and the next three are a number, or one per axis.
        resolution: the sensor's step; 0 for none.
        coulomb: a force against the reference's velocity, which never sticks.
        offset: a constant force against the actuator.
        along: for each axis, the index of the scheduling variable that its motion changes, or None.
        axis: the keys of `[plant.axis]`, such as friction and cogging; one mapping, or one per axis.
        delay_samples: between the command and the amplifier. One within `plant` would delay friction too.
        setpoint_force: what the drive adds of itself, `(samples, axes)`, from the setpoint and its differences.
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
        along: Sequence[int | None] | None = None,
        axis: Mapping[str, Any] | Sequence[Mapping[str, Any] | Axis] | None = None,
        delay_samples: int = 0,
        setpoint_force: Callable[[Reference], Tensor] | None = None,
    ) -> None:
        self.plant, self.controller, self.seed = plant, as_system(controller), seed
        if self.controller.sample_time is None:
            raise InputError("controller: expected a sampled system; call discretize(sample_time, 'tustin') first.")
        self._sample_time, axes = self.controller.sample_time, self.controller.inputs
        self._noise, self._resolution, self._coulomb, self._offset = (
            self.controller.A.new_tensor(per_axis(as_tensor(value, key).flatten(), axes, key))
            for key, value in [("noise", noise), ("resolution", resolution), ("coulomb", coulomb), ("offset", offset)]
        )
        self.along = tuple(along or [None] * axes)
        if len(self.along) != axes:
            raise InputError(f"along: expected an entry for each of {axes} axes, got {len(self.along)}.")
        self.stepped = axis is not None or any(index is not None for index in self.along)
        self._axes, self._delay, self._setpoint_force = _axis_tables(axis, axes), delay_samples, setpoint_force

    @classmethod
    def from_config(cls, config: ConfigSource, controller: StateSpace) -> "SimulatedMachine":
        """The machine that a configuration's `[plant]` describes."""
        config = read_config(config)
        if (table := config.plant) is None:
            raise InputError("the configuration has no [plant] to simulate; for a real machine, use ask and tell.")
        variables, toured = list(config.positions), config.reference and config.reference.along
        if toured and table.along and toured != table.along:
            raise InputError(f"plant.along is {table.along} but reference.along is {toured}; leave the first out.")
        names = table.along or toured or []
        stepped = bool(any(names) or table.axis)
        adds_force = any(part.position_gain or part.setpoint for part in config.controller or [])
        return cls(
            true_plant(table, variables, config.sample_time, fine=stepped),
            controller,
            **table.model_dump(include={"noise", "resolution", "coulomb", "offset"}),
            seed=config.learning.seed,
            along=[variable_index(name, variables, "plant.along") if name else None for name in names],
            axis=table.axis,
            delay_samples=table.delay_samples if stepped else 0,
            setpoint_force=partial(controllers.setpoint_force, config.controller) if adds_force else None,
        )

    def __call__(self, trial: Trial) -> Tensor:
        """The measured error, `(samples, outputs)`, on the CPU."""
        if self.stepped:
            return self.run(trial.position, trial.reference, trial.feedforward, seed=trial.number).error
        reference, loop = trial.reference.to(self.controller.A), self.loop(trial.position)
        white = np.random.default_rng([self.seed, trial.number]).standard_normal(reference.shape)
        noise = as_tensor(white, "noise", reference) * self._noise
        error = loop.error(reference - noise, trial.feedforward.to(reference) - self.disturbance(reference))
        if self._resolution.any():
            rounding = error - self._rounded(reference, error)
            error = self._rounded(reference, error + rounding - loop.sensitivity.simulate(rounding))
        return error.cpu()

    def run(
        self, position: ArrayLike, reference: ArrayLike, feedforward: ArrayLike | None = None, *, seed: int = 0
    ) -> Recording:
        """Step through any setpoint, after the machine has arrived at `position` and rested without feedforward.

        Args:
            position: the scheduling variables at the start, `(d,)`.
            reference: `(samples, axes)`. Only its change from the first sample counts.
            feedforward: `(samples, axes)`.
            seed: with the machine's own, it fixes the noise, the shaking and the side that it arrived from.
        """
        from gpsnap_torch.simulation.kernel import Mechanics  # Numba is slow to import
        from gpsnap_torch.simulation.stepping import step_through

        like, count = self.controller.A, len(self._axes)
        setpoint = as_tensor(reference, "reference", like)
        force = torch.zeros_like(setpoint) if feedforward is None else as_tensor(feedforward, "feedforward", like)
        if setpoint.shape[1:] != (count,) or len(setpoint) < 2 or force.shape != setpoint.shape:
            raise InputError(
                f"expected a reference and a feedforward of one shape (samples, {count}), "
                f"got {tuple(setpoint.shape)} and {tuple(force.shape)}."
            )
        setpoint = setpoint - setpoint[0]
        own = self._own_force(setpoint)
        signals = _array(torch.stack([setpoint, force + own, self.disturbance(setpoint) + own]))
        start = _array(as_tensor(position, "position")).ravel()
        nodes, corners, weights = grid_around(start + signals[0] @ self.routing(len(start)))
        self.loop(nodes[:: max(len(nodes) // 16, 1)])
        fine = self._fine(nodes.to(like))
        step, origin = fine.sample_time or 0.0, self.routing(len(start)) @ start
        A, B, C, D = self.controller.matrices
        error, command = step_through(
            Mechanics(with_body(fine), corners, weights, step, round(self._sample_time / step)),
            _array(block_matrix([[A, B], [C, D]])),
            self._axes,
            signals,
            origin=origin,
            noise=_array(self._noise),
            resolution=_array(self._resolution),
            delay=self._delay,
            rng=np.random.default_rng([self.seed, seed]),
        )
        return Recording(*map(torch.from_numpy, (origin + signals[0] - error, error, command)))

    def datasheet(self, path: Reference, move: Reference) -> Tensor:
        """Feedforward `(samples, axes)` from the true mass halfway along `path`, and viscous and Coulomb friction.

        It is about what careful tuning by hand reaches, so it leaves out what the drive adds of itself.
        """
        middle = (path.position.amin(0) + path.position.amax(0)).to(self.controller.A) / 2
        fine, count = self._fine(middle[None]), len(self._axes)
        mass = np.linalg.inv(with_body(fine)[0, -count:, -count:]) * (fine.sample_time or 0.0)
        like, frictions = move.position, [axis.friction for axis in self._axes]
        sliding = [f.sliding * (f.variation.mean if f.variation else 1) if f else 0.0 for f in frictions]
        force = move.acceleration @ as_tensor(mass, "mass", like).T
        force += like.new_tensor([axis.viscous for axis in self._axes]) * move.velocity
        force += (like.new_tensor(sliding) + self._coulomb.to(like)) * move.velocity.sign()
        return force - self._own_force(like - like[0])

    def routing(self, variables: int) -> np.ndarray:
        """`(axes, variables)`: 1 where an axis travels along a variable."""
        if not all(index is None or index in range(variables) for index in self.along):
            raise InputError(f"along: expected None or indices of the {variables} variable(s), got {self.along}.")
        return np.array([[float(index == k) for k in range(variables)] for index in self.along])

    def loop(self, positions: ArrayLike) -> Loop:
        """The closed loop frozen at `positions` `(..., d)`, with its lags and delay. An unstable one raises."""
        rho = as_tensor(positions, "positions", self.controller.A)
        loop = Loop(self._sampled(rho), self.controller)
        if not (stable := loop.is_stable().flatten()).all():
            position = rho.reshape(len(stable), -1)[stable.byte().argmin()].tolist()
            raise InputError(f"the loop is unstable at position {position}; lower the controller's bandwidth.")
        return loop

    def disturbance(self, reference: Tensor) -> Tensor:
        """The force `(samples, inputs)` that `coulomb` and `offset` take, less the drive's own, on a `reference`."""
        coulomb = self._coulomb.to(reference) * torch.gradient(reference, dim=0)[0].sign()
        return coulomb + self._offset.to(reference) - self._own_force(reference)

    def error_along(self, path: ArrayLike | Reference, reference: Reference, feedforward: ArrayLike) -> Tensor:
        """The error `(..., samples, outputs)`, without noise, while the position follows `path` `(..., samples, d)`.

        Each sample uses the plant frozen at that sample's position, so the states must mean the same at all of them.
        Of `axis`, only the amplifier's lag counts here; `run` has the rest.
        """
        rho = as_tensor(path.position if isinstance(path, Reference) else path, "path", self.controller.A)
        setpoint = reference.position.to(rho)
        loop = Loop(self._sampled(rho), self.controller)
        force = as_tensor(feedforward, "feedforward", rho) - self.disturbance(setpoint)
        return loop.sensitivity.simulate_varying(setpoint) - loop.process_sensitivity.simulate_varying(force)

    def _own_force(self, reference: Tensor) -> Tensor | float:
        if self._setpoint_force is None:
            return 0.0
        signals = [reference]
        for _ in range(4):
            signals += torch.gradient(signals[-1], spacing=self._sample_time, dim=0)
        x, v, a, j, s = signals
        return as_tensor(self._setpoint_force(Reference(x, v, a, j, s, self._sample_time)), "setpoint_force", reference)

    def _fine(self, positions: Tensor) -> StateSpace:
        """The plant over one step of the mechanics. One that is sampled already keeps its rate if that fits."""
        system = as_system(self.plant(positions)).to(positions.device, positions.dtype)
        finer = self.stepped and (system.sample_time or 0.0) < self._sample_time / 2
        system = system.discretize(self._sample_time / STEPS if finer else self._sample_time)
        batch = batch_shape("plant and positions", system.batch_shape, positions.shape[:-1])
        return StateSpace(system.A, system.B, system.C, system.D.expand(*batch, -1, -1), system.sample_time)

    def _sampled(self, positions: Tensor) -> StateSpace:
        system = self._fine(positions)
        if system.inputs != len(self._axes):
            raise InputError(f"expected a plant with the controller's {len(self._axes)} axes, got {system.inputs}.")
        if self.stepped:
            system = seen_by_controller(system, [axis.amplifier_lag for axis in self._axes], self._sample_time)
        return system.delay(self._delay) if self._delay else system

    def _rounded(self, reference: Tensor, error: Tensor) -> Tensor:
        step = self._resolution
        return torch.where(step > 0, reference - ((reference - error) / step).round() * step, error)


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().contiguous().numpy()


def _axis_tables(given: Any, axes: int) -> list[Axis]:
    try:
        return [Axis.model_validate(table or {}) for table in per_axis(given, axes, "axis")]
    except ValidationError as error:
        problem = error.errors()[0]
        raise InputError(f"{'.'.join(map(str, ['axis', *problem['loc']]))}: {problem['msg']}.") from None


def run_campaign(
    campaign: Campaign, machine: Callable[[Trial], ArrayLike], after_trial: Callable[[Trial], object] | None = None
) -> None:
    """Ask and tell until the campaign is over. Traces from a `SimulatedMachine` are never held to be suspect."""
    while (trial := campaign.ask()) is not None:
        campaign.tell(trial, machine(trial), accept=isinstance(machine, SimulatedMachine))
        if after_trial:
            after_trial(trial)
