"""What leaves a campaign: trial files, exports and reports. `gpsnap_torch.io.plots` holds the figures.

Exports and reports load on first use, so that writing a trial waits for neither SciPy's statistics nor Matplotlib.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gpsnap_torch.io.setpoints import write_setpoints

if TYPE_CHECKING:
    from gpsnap_torch.io.exports.entry import export, write_header, write_table
    from gpsnap_torch.io.exports.job import Export
    from gpsnap_torch.io.report import write_report

__all__ = ["Export", "export", "write_header", "write_report", "write_setpoints", "write_table"]
_HOMES = dict.fromkeys(["Export", "export", "write_header", "write_table"], "exports.entry") | {
    "write_report": "report"
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
