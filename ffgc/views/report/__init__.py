"""The HTML report: one self-contained page about a run."""

from ffgc.views.report.circuits import chosen_circuits
from ffgc.views.report.page import write_report

__all__ = ["chosen_circuits", "write_report"]
