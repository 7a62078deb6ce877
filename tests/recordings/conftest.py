import numpy as np
import pytest
import torch

from gpsnap_torch import Basis, plan_move
from gpsnap_torch.learning.recordings.design import Scope
from gpsnap_torch.learning.recordings.estimator import estimate
from gpsnap_torch.learning.recordings.recording import Recording
from gpsnap_torch.motion.reference import stacked, unstacked
from gpsnap_torch.schedule.drive import Drive
from gpsnap_torch.schedule.file import Setup


class Written:
    """Recordings whose force is written down in closed form, along moves over a travel of 0.3 `unit`."""

    @staticmethod
    def moves(seed=0, unit=1.0, settle=0.03):
        rng, here, parts = np.random.default_rng(seed), 0.0, []
        for stop in unit * np.r_[0.3, 0.0, rng.uniform(0, 0.3, 10)]:
            limits = unit * np.array([0.5, 6, 200, 1e4]) * rng.uniform(0.4, 1, 4)
            parts.append(stacked(plan_move(stop - here, *limits, 1e-3, lead_in=0.02, settle=settle, origin=here)))
            here = stop
        return unstacked(torch.cat(parts, 1), 1e-3)

    def record(self, force, seed=0, unit=1.0, noise=0.05):
        """`force(x, v, a, t)`, with a floor that shakes."""
        move = self.moves(seed, unit)
        x, v, a = (signal[:, 0].numpy() for signal in (move.position, move.velocity, move.acceleration))
        shaking = np.convolve(np.random.default_rng(seed).normal(size=len(x)), np.ones(16) / 4, "same")
        total = torch.from_numpy(force(x, v, a, move.time.numpy()) + noise * shaking)
        return Recording(1e-3, move.position, total[:, None], total.new_zeros(1), move)

    @staticmethod
    def fit(*recordings, unit=1.0, rotary=False, kernel="rbf", **options):
        """The estimate, and its schedule."""
        basis, bounds = Basis(["velocity", "acceleration"]), torch.tensor([[0, 0.3 * unit]], dtype=torch.float64)
        found = estimate(recordings, Scope(basis, (0,), bounds, (rotary,), kernel=kernel, **options))
        return found, found.schedule(Setup(basis.names, ("x",), bounds, kernel, "auto", (), Drive(basis)))


@pytest.fixture(scope="session")
def written():
    return Written()
