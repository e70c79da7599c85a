"""Tables, figures and one page, made from stored sweeps. Nothing here runs an evolution."""

from ctebd.reports.catalogue import write_sweep_reports
from ctebd.reports.page import write_page

__all__ = ["write_page", "write_sweep_reports"]
