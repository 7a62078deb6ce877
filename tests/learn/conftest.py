"""A drive and its axis in plain Python, which share nothing with the package."""

import math

import numpy as np
import pytest
from logged_moves import s_curves, save

from gpsnap_torch.identification.intake import take_in
from gpsnap_torch.identification.reading import Layout

STEP = 1e-3
LIMITS = {"distance": 0.025, "velocity": 0.3, "acceleration": 4.0, "jerk": 150.0}


class Bench:
    """8 kg with 30 N s/m, 4 N of Dahl friction and 3 N of cogging every 16 mm, read in counts of 20 nm."""

    def __init__(self, folder):
        self.folder, self.count = folder, 0

    @staticmethod
    def path(seconds=3.0, seed=0):
        return s_curves(
            {"sample_time": STEP, "reference": LIMITS, "positions": {"x": [0.1, 0.22]}}, seconds, seed, turning=0.3
        )

    @staticmethod
    def pid():
        state = {"sum": 0.0, "last": 0.0}

        def law(setpoint, position, speed):
            error = setpoint - position
            state["sum"] += error * STEP
            change, state["last"] = (error - state["last"]) / STEP, error
            return 6e4 * error + 8e5 * state["sum"] + 1000 * change

        return law

    @staticmethod
    def cascade(share):
        state = {"sum": 0.0}

        def law(setpoint, position, speed):
            lacking = 40 * (setpoint - position) + share * speed - (position - state.get("last", position)) / STEP
            state["sum"], state["last"] = state["sum"] + lacking * STEP, position
            return 1100 * (lacking + state["sum"] / 0.04)

        return law

    def log(self, law=None, feedforward=None, hidden=None, limit=np.inf, speed_mode=False, path=None):
        """`feedforward` is logged and `hidden` is not; both are functions of the path."""
        law, path = law or self.pid(), path or self.path()
        setpoint, planned = path.position[:, 0].numpy(), path.velocity[:, 0].numpy()
        logged, unseen = (np.ravel(f(path)) if f else 0 * setpoint for f in (feedforward, hidden))
        noise = 1e-8 * np.random.default_rng(1).standard_normal(len(setpoint))
        x, v, grip, waiting, rows = setpoint[0], 0.0, 0.0, 0.0, []
        for k in range(len(setpoint)):
            seen = round((x + noise[k]) / 2e-8) * 2e-8
            command = min(limit, max(-limit, law(setpoint[k], seen, planned[k]) + logged[k] + unseen[k]))
            rows.append((seen, command))
            for _ in range(2):
                grip += (math.copysign(1, v) - grip) * -math.expm1(-abs(v) * STEP / 2 / 3e-5)
                drag = 30 * v + 4 * grip + 3 * math.sin(2 * math.pi * x / 0.016)
                a = (waiting - v) / 0.004 if speed_mode else (waiting - drag) / 8
                x, v = x + v * STEP / 2 + a * STEP**2 / 8, v + a * STEP / 2
            waiting = command
        position, force = np.transpose(rows)
        return {"time": path.time.numpy(), "setpoint": setpoint, "position": position, "force": force, "ff": logged}

    def save(self, channels, suffix=".npz"):
        self.count += 1
        return save(channels, self.folder / f"log{self.count}{suffix}")

    def take(self, *logs, **options):
        """The runs with their loops, and the notes."""
        names = {"position": ["position"], "force": ["force"], "reference": ["setpoint"], "feedforward": ["ff"]}
        layout, notes = Layout(**names | {"unit": ["m"]} | options), []
        return take_in([self.save(log) for log in logs], layout, notes), notes


@pytest.fixture(scope="session")
def bench(tmp_path_factory):
    return Bench(tmp_path_factory.mktemp("bench"))


@pytest.fixture(scope="session")
def plain(bench):
    """A log of the PID with a mass that is 10% short as its feedforward. Do not change it."""
    return bench.log(feedforward=lambda path: 7.2 * path.acceleration)
