"""Learn a three-axis H-gantry that MuJoCo simulates, and score it against its true rigid-body feedforward.

The machine shares no code with the package's simulator: MuJoCo does the mechanics, and the PIDs are written here.
"""

import math
import time
from collections.abc import Callable
from typing import Any

import mujoco
import numpy as np
import torch
from common import command_line, save_results
from scipy.signal import bilinear

from gpsnap_torch import Campaign, Reference, Trial, plan_move, run_campaign

AXES = ("carriage", "rails", "yaw")
SAMPLE_TIME, STEPS = 5e-4, 2
BANDWIDTH = 8.0  # Hz
REACH, HEAVIEST = 0.5, 5.0  # of the carriage from the centre, m; of the payload, kg
NOISE = 1e-8  # m and rad
COULOMB = np.array([5.0, 10.0, 0.0])
# MuJoCo's dry friction is a soft constraint. As it comes, a joint creeps at up to 0.5 mm/s; made hard, it sticks.
FRICTIONS = {"none": "", "creeping": "", "sticking": 'solimpfriction="0.9999 0.9999 0.001" solreffriction="0.001 1"'}
TRIAL_MOVE = {
    "distance": [0.04, 0.04, 0.001],
    "velocity": [0.4, 0.3, 0.01],
    "acceleration": [5.0, 4.0, 0.15],
    "jerk": [200.0, 150.0, 6.0],
    "snap": [1.2e4, 9e3, 400.0],
}
RUN_IN = ([0.02, 0.01, 2e-4], [0.06, 0.03, 6e-4], [0.5, 0.25, 5e-3], [10, 5, 0.1], [400, 200, 4])
SCORED = [
    ([0.03, -0.025, 8e-4], [0.3, 0.3, 0.01], [5, 4, 0.15], [180, 150, 5], [1e4, 9e3, 300]),
    ([0.09, 0.06, -1e-3], [0.4, 0.25, 6e-3], [3, 2.5, 0.1], [100, 80, 3], [5e3, 4e3, 150]),
]
PLACES = [(-0.47, 1.0), (-0.26, 0.1), (-0.04, 0.6), (0.17, 0.85), (0.38, 0.3)]  # carriage, share of HEAVIEST

Feedforward = Callable[[Reference, Reference], Any]


def build(payload: float, friction: str = "none", rigid: bool = False) -> Any:
    """Two drives 1.6 m apart carry a beam on springs. Its carriage holds a tool on springs, 80 mm off the beam."""

    def spring(name: str, kind: str, axis: str, stiffness: float, damping: float) -> str:
        joint = f'<joint name="{name}" type="{kind}" axis="{axis}" stiffness="{stiffness}" damping="{damping}"/>'
        return "" if rigid else joint

    def body(mass: float, inertia: float, y: float = 0.0) -> str:
        return f'<inertial pos="0 {y} 0" mass="{mass}" diaginertia="{inertia} {inertia} {inertia}"/>'

    loss = COULOMB * (friction != "none")
    return mujoco.MjModel.from_xml_string(f"""
    <mujoco>
      <option timestep="{SAMPLE_TIME / STEPS}" gravity="0 0 0" integrator="Euler" tolerance="1e-12">
        <flag contact="disable" sensor="disable" actuation="disable"/>
      </option>
      <default><joint {FRICTIONS[friction]}/></default>
      <worldbody>
        <body name="drives">
          <joint name="rails" type="slide" axis="0 1 0" damping="20" frictionloss="{loss[1]}"/>
          <joint name="yaw" type="hinge" axis="0 0 1" damping="12.8"/>
          {body(16, 10.24)}
          <body name="beam">
            {spring("beam_y", "slide", "0 1 0", 4e6, 500)} {spring("beam_yaw", "hinge", "0 0 1", 2.56e6, 250)}
            {body(11, 2.35)}
            <body name="carriage">
              <joint name="carriage" type="slide" axis="1 0 0" damping="10" frictionloss="{loss[0]}"/>
              {body(8, 0.05, 0.03)}
              <body name="tool" pos="0 0.08 0">
                {spring("tool_x", "slide", "1 0 0", 1.5e6, 130)} {spring("tool_y", "slide", "0 1 0", 2.5e6, 160)}
                {body(2 + payload, 0.01)}
              </body>
            </body>
          </body>
        </body>
      </worldbody>
    </mujoco>""")


def _addresses(model: Any, *names: str) -> list[int]:
    return [int(model.joint(name).dofadr[0]) for name in names]


def inverse_dynamics(payload: float, position: Any, velocity: Any, acceleration: Any) -> np.ndarray:
    """The force `(samples, 3)` that the gantry would need if it were rigid and had no dry friction."""
    model = build(payload, rigid=True)
    data, joints, force = mujoco.MjData(model), _addresses(model, *AXES), np.empty(np.shape(position))
    for k, motion in enumerate(zip(position, velocity, acceleration, strict=True)):
        data.qpos[joints], data.qvel[joints], data.qacc[joints] = motion
        mujoco.mj_inverse(model, data)
        force[k] = data.qfrc_inverse[joints]
    return force


class MujocoGantry:
    """A machine for `run_campaign`. The carriage and the rails are measured at the tool, and yaw at the drives.

    Args:
        friction: one of `FRICTIONS`.
        payload: whether the payload is a second scheduling variable; otherwise there is none.
    """

    def __init__(self, friction: str = "none", payload: bool = False) -> None:
        self.friction, self.payload = friction, payload
        self.mass = inverse_dynamics(payload * HEAVIEST / 2, np.zeros((3, 3)), np.zeros((3, 3)), np.eye(3))
        omega = math.tau * BANDWIDTH
        self.pids = [
            {"kp": kp, "ki": kp * omega / 8, "kd": 2.75 * kp / omega, "derivative_cutoff": 4 * BANDWIDTH}
            for kp in (self.mass.diagonal() * omega**2 / 3.3).tolist()
        ]

    def config(self) -> dict[str, Any]:
        """A campaign whose model is the mass matrix at the centre, 5% too heavy."""
        return {
            "sample_time": SAMPLE_TIME,
            "axes": list(AXES),
            "positions": {"carriage": [-REACH, REACH]} | ({"payload": [0.0, HEAVIEST]} if self.payload else {}),
            "reference": TRIAL_MOVE | {"along": ["carriage", "", ""]},
            "controller": self.pids,
            "model": {"mass": 1.05 * self.mass},
            "learning": {
                "basis": ["velocity", "acceleration", "jerk", "snap", "coriolis"]
                + ["friction"] * (self.friction != "none"),
                "max_trials": 12 if self.payload else 4,
            },
        }

    def __call__(self, trial: Trial) -> np.ndarray:
        return self.run(trial.position.tolist(), trial.reference.numpy(), trial.feedforward.numpy(), trial.number)[0]

    def run(self, start: list[float], reference: Any, feedforward: Any, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """The measured error and the whole force, `(samples, 3)`, for a `reference` from 0.

        Before it the gantry arrives at `start` from either side, in 0.2 s, and rests for 0.6 s.
        """
        rng, model = np.random.default_rng(seed), build(start[1] if self.payload else 0.0, self.friction)
        left = (1 + np.cos(np.minimum(np.arange(0, 0.8, SAMPLE_TIME) / 0.2, 1) * math.pi)) / 2
        arrival = np.outer(left, rng.choice([-1, 1], 3) * [2e-3, 2e-3, 5e-5])
        setpoint = np.vstack([arrival, reference]) + np.array([start[0], 0, 0])
        forces = np.vstack([0 * arrival, feedforward]).tolist()
        data = mujoco.MjData(model)
        *driven, beam_y, beam_yaw, tool_x, tool_y = _addresses(model, *AXES, "beam_y", "beam_yaw", "tool_x", "tool_y")
        (carriage, rails, yaw), positions, applied = driven, data.qpos, data.qfrc_applied
        positions[driven] = setpoint[0]
        loops, errors = [_pid(**gains) for gains in self.pids], []
        # Plain floats: on three numbers NumPy takes longer than MuJoCo's step.
        for r, force in zip((setpoint + NOISE * rng.standard_normal(setpoint.shape)).tolist(), forces, strict=True):
            q = positions.tolist()
            deflection = q[beam_y] + q[carriage] * q[beam_yaw] + q[tool_y]
            error = r[0] - q[carriage] - q[tool_x], r[1] - q[rails] - deflection, r[2] - q[yaw]
            for axis in range(3):
                applied[driven[axis]] = force[axis] = force[axis] + loops[axis](error[axis])
            errors.append(error)
            mujoco.mj_step(model, data, STEPS)
        return np.array(errors[len(arrival) :]), np.array(forces[len(arrival) :])

    def rigid_body(self, path: Reference, move: Reference) -> np.ndarray:
        """MuJoCo's inverse dynamics with the true masses, payload and viscous friction, and the true Coulomb force."""
        position = np.column_stack([path.position[:, 0], move.position[:, 1:]])
        payload = float(path.position[0, 1]) if self.payload else 0.0
        force = inverse_dynamics(payload, position, move.velocity.numpy(), move.acceleration.numpy())
        return force + COULOMB * (self.friction != "none") * np.sign(move.velocity.numpy())

    def errors(self, feedforward: Feedforward) -> np.ndarray:
        """The RMS error `(moves, 3)` of two moves of all axes at once, out and back, at five places after a run-in."""
        found: list[np.ndarray] = []
        for limits in SCORED:
            move, skipped = _out_and_back(limits)
            for carriage, share in PLACES:
                start = [carriage, share * HEAVIEST][: 1 + self.payload]
                x, v, a, j, s = (signal[:, :1] * torch.eye(1, len(start)) for signal in _signals(move))
                path = Reference(x + x.new_tensor(start), v, a, j, s, SAMPLE_TIME)
                error, _ = self.run(start, move.position.numpy(), feedforward(path, move), 10_000 + len(found))
                found.append(np.sqrt(np.mean(error[skipped:] ** 2, 0)))
        return np.array(found)

    def worst(self, errors: np.ndarray) -> float:
        """The largest of `errors`, with each axis weighted by the root of its inertia over the carriage's."""
        return float(np.sqrt(errors**2 @ self.mass.diagonal() / self.mass[0, 0]).max())


def _pid(kp: float, ki: float, kd: float, derivative_cutoff: float) -> Callable[[float], float]:
    lag = 1 / (math.tau * derivative_cutoff)
    top, bottom = bilinear([kp * lag + kd, kp + ki * lag, ki], [lag, 1, 0], 1 / SAMPLE_TIME)
    (b0, b1, b2), (_, a1, a2), first, second = top.tolist(), bottom.tolist(), 0.0, 0.0

    def step(error: float) -> float:
        nonlocal first, second
        force = b0 * error + first
        first, second = b1 * error - a1 * force + second, b2 * error - a2 * force
        return force

    return step


def _signals(move: Reference) -> list[torch.Tensor]:
    return [move.position, move.velocity, move.acceleration, move.jerk, move.snap]


def _out_and_back(limits: Any) -> tuple[Reference, int]:
    """The run-in and the move out and back, and the samples of the run-in."""

    def planned(origin: Any, distance: Any, *limits: Any) -> list[torch.Tensor]:
        v, a, j, s = limits
        return _signals(plan_move(distance, v, a, j, s, SAMPLE_TIME, settle=0.08, start=0.0, origin=origin))

    here, there = np.array(RUN_IN[0]), np.add(RUN_IN[0], limits[0])
    parts = [planned(0.0, *RUN_IN), planned(here, *limits), planned(there, here - there, *limits[1:])]
    x, v, a, j, s = map(torch.cat, zip(*parts, strict=True))
    return Reference(x, v, a, j, s, SAMPLE_TIME), len(parts[0][0])


def learn_and_score(friction: str, payload: bool) -> dict[str, Any]:
    gantry, began = MujocoGantry(friction, payload), time.process_time()
    campaign = Campaign.create(None, gantry.config())
    run_campaign(campaign, gantry)
    rigid, learned = gantry.errors(gantry.rigid_body), gantry.errors(campaign.schedule().feedforward_along)
    return {
        "trials": len(campaign.results),
        "times_below_rigid_body": gantry.worst(rigid) / gantry.worst(learned),
        "worst_rms_rigid_body": dict(zip(AXES, rigid.max(0).tolist(), strict=True)),
        "worst_rms_learned": dict(zip(AXES, learned.max(0).tolist(), strict=True)),
        "cpu_seconds": time.process_time() - began,
    }


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--friction", nargs="+", choices=list(FRICTIONS), default=list(FRICTIONS))
    parser.add_argument("--payload", action="store_true", help="schedule on the payload too, in 12 trials")
    arguments, results = parser.parse_args(), {}
    for friction in arguments.friction:
        results[friction] = learn_and_score(friction, arguments.payload)
        print(f"friction {friction}: {results[friction]['times_below_rigid_body']:.3g} times below the rigid body")
    save_results(arguments.out, results)


if __name__ == "__main__":
    main()
