"""What leaves a campaign: trial files, lookup tables, C and reports. `gpsnap_torch.io.plots` holds the figures."""

from gpsnap_torch.io.header import write_header
from gpsnap_torch.io.lookup import write_table
from gpsnap_torch.io.report import write_report
from gpsnap_torch.io.setpoints import write_setpoints

__all__ = ["write_header", "write_report", "write_setpoints", "write_table"]
