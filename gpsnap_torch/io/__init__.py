"""What leaves a campaign: trial files, exports and reports. `gpsnap_torch.io.plots` holds the figures.

`write_report` loads on first use, so that writing a trial or a table does not wait for Matplotlib.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gpsnap_torch.io.exports.entry import export, write_header, write_table
from gpsnap_torch.io.exports.job import Export
from gpsnap_torch.io.setpoints import write_setpoints

if TYPE_CHECKING:
    from gpsnap_torch.io.report import write_report

__all__ = ["Export", "export", "write_header", "write_report", "write_setpoints", "write_table"]


def __getattr__(name: str) -> Any:
    if name == "write_report":
        return import_module(f"{__name__}.report").write_report
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
