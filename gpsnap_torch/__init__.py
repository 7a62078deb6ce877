"""Position-dependent snap feedforward, learned by ILC with basis functions and a Gaussian process.

The names load on first use, so that commands which need no torch start at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gpsnap_torch.errors import InputError, StoreError, SuspectTraceError

if TYPE_CHECKING:
    from gpsnap_torch.campaign.campaign import Campaign
    from gpsnap_torch.campaign.definition.records import Trial
    from gpsnap_torch.learning import ILCBF
    from gpsnap_torch.learning.logs.learn import learn
    from gpsnap_torch.learning.logs.result import Tuning
    from gpsnap_torch.motion import Basis, Reference, plan_move
    from gpsnap_torch.schedule.schedule import Schedule
    from gpsnap_torch.simulation.comparison import compare
    from gpsnap_torch.simulation.machine import SimulatedMachine, run_campaign
    from gpsnap_torch.systems import Loop, StateSpace

__version__ = "1.2.0"
__all__ = [
    "ILCBF",
    "Basis",
    "Campaign",
    "InputError",
    "Loop",
    "Reference",
    "Schedule",
    "SimulatedMachine",
    "StateSpace",
    "StoreError",
    "SuspectTraceError",
    "Trial",
    "Tuning",
    "compare",
    "learn",
    "plan_move",
    "run_campaign",
]

_MODULES = {
    "campaign.campaign": ["Campaign"],
    "simulation.comparison": ["compare"],
    "simulation.machine": ["SimulatedMachine", "run_campaign"],
    "campaign.definition.records": ["Trial"],
    "schedule.schedule": ["Schedule"],
    "learning": ["ILCBF"],
    "motion": ["Basis", "Reference", "plan_move"],
    "learning.logs.learn": ["learn"],
    "learning.logs.result": ["Tuning"],
    "systems": ["Loop", "StateSpace"],
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
