"""A simulated machine, to stand where the hardware would."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from pydantic import ValidationError
from torch import Tensor

from gpsnap_torch.axes import default_axes, per_axis
from gpsnap_torch.campaign.campaign import Campaign
from gpsnap_torch.campaign.definition.records import Trial
from gpsnap_torch.config import ConfigSource, read_config
from gpsnap_torch.config.plant import Axis
from gpsnap_torch.errors import InputError
from gpsnap_torch.motion import Reference
from gpsnap_torch.motion.reference import unstacked
from gpsnap_torch.simulation import drive, drive_train, structure
from gpsnap_torch.simulation.inertia import inertial_force
from gpsnap_torch.systems import Loop, StateSpace, as_system
from gpsnap_torch.systems.state_space import gain
from gpsnap_torch.tensors import ArrayLike, as_tensor, batch_shape, side_by_side

if TYPE_CHECKING:
    from gpsnap_torch.simulation.stepping import Course


@dataclass(frozen=True, eq=False)
class Recording:
    """What a drive would log, each `(..., samples, axes)` on the CPU.

    Attributes:
        position: as measured; absolute on an axis that travels along a variable, and from its start on any other.
        error: the setpoint less that position.
        force: the whole command, after saturation and before the delay and the amplifier.
        encoder: the motor's position. It differs from `position` only where the sensor is at a load.
    """

    position: Tensor
    error: Tensor
    force: Tensor
    encoder: Tensor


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
        speed_feedback: of dual loops, the part of `controller` that acts on the motor's encoder instead of the scale.
        inertial_force: what the mechanics take beside `plant`, such as Coriolis forces, from the variables
            `(samples, d)` and the setpoint.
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
        speed_feedback: StateSpace | None = None,
        inertial_force: Callable[[Tensor, Reference], Tensor] | None = None,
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
        self._loads, self._inertial_force = drive_train.loads_of(self._axes), inertial_force
        if speed_feedback is None and any(load.sensor == "dual" for _, load in self._loads):
            raise InputError("load.sensor = 'dual' needs the cascade of [controller], or speed_feedback= in Python.")
        like = self.controller.A
        speed_feedback = speed_feedback or gain(like.new_zeros(axes, axes), self._sample_time)
        self._speed_feedback = speed_feedback.to(like.device, like.dtype)

    @classmethod
    def from_config(cls, config: ConfigSource, controller: StateSpace) -> "SimulatedMachine":
        """The machine that a configuration's `[plant]` describes.

        A cascade, `setpoint` and dual loops are taken from `[controller]` only if `controller` is that table's.
        """
        config = read_config(config)
        if (table := config.plant) is None:
            raise InputError("the configuration has no [plant] to simulate; for a real machine, use ask and tell.")
        variables, toured = list(config.positions), config.reference and config.reference.along
        if toured and table.along and toured != table.along:
            raise InputError(f"plant.along is {table.along} but reference.along is {toured}; leave the first out.")
        names = table.along or toured or []
        stepped = bool(any(names) or table.axis)
        controller = as_system(controller)
        parts, count = drive.tables_of(config.controller or [], controller), controller.inputs
        axes = config.axes or default_axes(count)
        coordinates = [name or axis for name, axis in zip(names or [""] * count, axes, strict=False)]
        return cls(
            structure.true_plant(table, variables, config.sample_time, fine=stepped),
            controller,
            **table.model_dump(include={"noise", "resolution", "coulomb", "offset"}),
            seed=config.learning.seed,
            along=[structure.variable_index(name, variables, "plant.along") if name else None for name in names],
            axis=table.axis,
            delay_samples=table.delay_samples if stepped else 0,
            setpoint_force=drive.own_force(parts),
            speed_feedback=drive.dual_loops(parts, _axis_tables(table.axis, count), config.sample_time),
            inertial_force=partial(inertial_force, table, variables, coordinates) if table.inertia else None,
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
        self,
        position: ArrayLike,
        reference: ArrayLike,
        feedforward: ArrayLike | None = None,
        *,
        seed: int | Sequence[Any] | np.ndarray = 0,
    ) -> Recording:
        """Step through any setpoint, after the machine has arrived at `position` and rested without feedforward.

        Batch dimensions broadcast. The runs share as many threads as torch uses, and each gives what it would alone.

        Args:
            position: the scheduling variables at the start, `(..., d)`.
            reference: `(..., samples, axes)`. Only its change from the first sample counts.
            feedforward: `(..., samples, axes)`.
            seed: `(...)`. With the machine's own, it fixes the noise, the shaking and the side that it arrived from.
        """
        starts, setpoints = np.atleast_1d(_array(position, "position")), _array(reference, "reference")
        forces = np.zeros(setpoints.shape[-2:]) if feedforward is None else _array(feedforward, "feedforward")
        shape, count = setpoints.shape[-2:], len(self._axes)
        if shape[1:] != (count,) or shape[0] < 2 or forces.shape[-2:] != shape:
            raise InputError(
                f"expected a reference and a feedforward of one shape (samples, {count}), "
                f"got {setpoints.shape} and {forces.shape}."
            )
        shared = batch_shape("position and reference", starts.shape[:-1], setpoints.shape[:-2])
        batch = batch_shape("the runs, feedforward and seed", shared, forces.shape[:-2], np.shape(seed))
        starts = np.broadcast_to(starts, (*shared, starts.shape[-1]))
        setpoints = np.broadcast_to(setpoints, shared + shape)
        courses = np.empty(shared, object)
        for k in np.ndindex(shared):
            courses[k] = self.course(starts[k], setpoints[k])
        courses, seeds = np.broadcast_to(courses, batch), np.broadcast_to(seed, batch)
        forces = np.broadcast_to(forces, batch + shape)
        logs = in_threads(lambda k: courses[k].play(forces[k], seeds[k]), batch)
        return Recording(*torch.from_numpy(logs).unbind(-3))

    def course(self, start: np.ndarray, reference: np.ndarray) -> "Course":
        """All of a run that does not depend on its feedforward or its seed, for `(d,)` and `(samples, axes)`."""
        from gpsnap_torch.simulation.kernel import Mechanics  # Numba is slow to import
        from gpsnap_torch.simulation.stepping import Course

        like, routing, travel = self.controller.A, self.routing(len(start)), reference - reference[0]
        setpoint, path = as_tensor(travel, "reference", like), start + travel @ routing
        outside = self._resistance(setpoint)
        if self._inertial_force:
            outside = outside + self._inertial_force(as_tensor(path, "path", like), self._differenced(setpoint))
        nodes, corners, weights = structure.grid_around(path)
        self.loop(nodes[np.linspace(0, len(nodes) - 1, min(len(nodes), 17)).astype(int)])
        fine = self._fine(nodes.to(like))
        step = fine.sample_time or 0.0
        grid = drive_train.with_loads(structure.with_body(fine), self._axes, step)
        return Course(
            Mechanics(grid, corners, weights, step, round(self._sample_time / step)),
            _array(drive_train.with_wind_up(self.controller, self._speed_feedback)),
            self._axes,
            _array(torch.stack([setpoint, self.own_force(setpoint), outside])),
            routing @ start,
            _array(self._noise),
            _array(self._resolution),
            self._delay,
            self.seed,
        )

    def datasheet(self, path: Reference, move: Reference) -> Tensor:
        """Feedforward `(samples, axes)` from the true mass halfway along `path`, and viscous and Coulomb friction.

        It is about what careful tuning by hand reaches, so it leaves out what the drive adds of itself.
        """
        like, middle = move.position, (path.position.amin(0) + path.position.amax(0)) / 2
        mass, viscous, coulomb = (part.to(like) for part in self.rigid_body(middle))
        force = move.acceleration @ mass.T + viscous * move.velocity + coulomb * move.velocity.sign()
        return force - self.own_force(like - like[0])

    def rigid_body(self, position: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mass `(axes, axes)` at `position` `(d,)`, and viscous and Coulomb friction `(axes,)`, loads included."""
        fine, count = self._fine(position[None].to(self.controller.A)), len(self._axes)
        mass = np.linalg.inv(structure.with_body(fine)[0, -count:, -count:]) * (fine.sample_time or 0.0)
        viscous, coulomb = np.zeros(count), _array(self._coulomb).copy()
        for i, load in self._loads:
            mass[i, i] += load.mass
        for i, body in [*enumerate(self._axes), *self._loads]:
            viscous[i] += body.viscous
            if friction := body.friction:
                coulomb[i] += friction.sliding * (friction.variation.mean if friction.variation else 1)
        return torch.from_numpy(mass), torch.from_numpy(viscous), torch.from_numpy(coulomb)

    def force_over_position(self, path: Reference, move: Reference) -> Tensor:
        """The true force `(samples, axes)` that depends on position alone: cogging, joints, cables and `offset`."""
        from gpsnap_torch.simulation.stepping import force_over_position

        start = _array(path.position[0])
        places = self.routing(len(start)) @ start + _array(move.position - move.position[0])
        return as_tensor(force_over_position(self._axes, places) + _array(self._offset), "force", move.position)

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
        return self._resistance(reference) - self.own_force(reference)

    def error_along(self, path: ArrayLike | Reference, reference: Reference, feedforward: ArrayLike) -> Tensor:
        """The error `(..., samples, outputs)`, without noise, while the position follows `path` `(..., samples, d)`.

        Each sample uses the plant frozen at that sample's position, so the states must mean the same at all of them.
        Of `axis`, only the amplifier's lag and the load's spring count here; `run` has the rest.
        """
        rho = as_tensor(path.position if isinstance(path, Reference) else path, "path", self.controller.A)
        setpoint = reference.position.to(rho)
        loop = Loop(self._sampled(rho), self.controller)
        force = as_tensor(feedforward, "feedforward", rho) - self.disturbance(setpoint)
        return loop.sensitivity.simulate_varying(setpoint) - loop.process_sensitivity.simulate_varying(force)

    def _resistance(self, reference: Tensor) -> Tensor:
        return self._coulomb.to(reference) * torch.gradient(reference, dim=0)[0].sign() + self._offset.to(reference)

    def own_force(self, reference: Tensor) -> Tensor:
        """What the drive adds of itself on a `reference` from 0, both `(samples, axes)`."""
        if self._setpoint_force is None:
            return torch.zeros_like(reference)
        return as_tensor(self._setpoint_force(self._differenced(reference)), "setpoint_force", reference)

    def _differenced(self, reference: Tensor) -> Reference:
        signals = [reference]
        for _ in range(4):
            signals += torch.gradient(signals[-1], spacing=self._sample_time, dim=0)
        return unstacked(signals, self._sample_time)

    def _fine(self, positions: Tensor) -> StateSpace:
        """The plant over one step of the mechanics. One that is sampled already keeps its rate if that fits."""
        system = as_system(self.plant(positions)).to(positions.device, positions.dtype)
        finer = self.stepped and (system.sample_time or 0.0) < self._sample_time / 2
        system = system.discretize(self._sample_time / structure.STEPS if finer else self._sample_time)
        batch = batch_shape("plant and positions", system.batch_shape, positions.shape[:-1])
        return StateSpace(system.A, system.B, system.C, system.D.expand(*batch, -1, -1), system.sample_time)

    def _sampled(self, positions: Tensor) -> StateSpace:
        system = self._fine(positions)
        if system.inputs != len(self._axes):
            raise InputError(f"expected a plant with the controller's {len(self._axes)} axes, got {system.inputs}.")
        if self._loads:
            step, places = system.sample_time or 0.0, _array(positions) @ self.routing(positions.shape[-1]).T
            grid = drive_train.with_loads(structure.with_body(system), self._axes, step)
            system = drive_train.joined(grid, self._axes, places, step).to(positions.device, positions.dtype)
        if self.stepped:
            lags = [axis.amplifier_lag for axis in self._axes]
            system = structure.seen_by_controller(system, lags, self._sample_time)
        system = system.delay(self._delay) if self._delay else system
        return drive_train.with_speed_loop(system, self._speed_feedback) if self._loads else system

    def _rounded(self, reference: Tensor, error: Tensor) -> Tensor:
        step = self._resolution
        return torch.where(step > 0, reference - ((reference - error) / step).round() * step, error)


def in_threads(function: Callable[[tuple[int, ...]], np.ndarray], batch: tuple[int, ...]) -> np.ndarray:
    """`function` of each index of `batch`, as one array `(*batch, ...)`, on as many threads as torch uses."""
    if 0 in batch:
        raise InputError(f"expected at least one run, got a batch of shape {tuple(batch)}.")
    results = side_by_side(function, np.ndindex(batch))
    return np.reshape(results, (*batch, *results[0].shape))


def _array(value: ArrayLike, name: str = "signal") -> np.ndarray:
    return as_tensor(value, name).detach().cpu().double().contiguous().numpy()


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
