"""Self-contained HTML pages. `page`, `verdict` and `parts` serve any of them; the rest is a campaign's."""

from gpsnap_torch.io.report.campaign import write_report

__all__ = ["write_report"]
