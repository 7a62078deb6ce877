"""A schedule from the estimate of an axis that travels."""

from dataclasses import replace

from gpsnap_torch.gp.regression import Observations
from gpsnap_torch.learning.recordings.estimator import Estimate
from gpsnap_torch.schedule.file import Setup
from gpsnap_torch.schedule.schedule import Schedule


def schedule_of(estimate: Estimate, setup: Setup) -> Schedule:
    """The GP is fitted to θ at the estimate's nodes; cogging and friction join the `drive` of `setup` as they are."""
    assert setup.drive is not None
    nodes, values, covariance, metric = (
        setup.bounds.new_tensor(part)
        for part in (estimate.nodes, estimate.values, estimate.covariance, estimate.metric)
    )
    data = Observations(nodes, values, covariance, metric.expand_as(covariance))
    return Schedule(data, replace(setup, drive=replace(setup.drive, forces=estimate.forces)))
