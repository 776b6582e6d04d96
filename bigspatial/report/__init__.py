"""One self-contained HTML page that shows a fit, and says how far to trust it."""

from bigspatial.report.page import report_on, write_report

__all__ = ["report_on", "write_report"]
