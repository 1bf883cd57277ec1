"""Figures and self-contained reports. Needs Matplotlib."""

from pfdeepo_ros.report.loops import loop_panels
from pfdeepo_ros.report.model import model_panels, prediction_panels
from pfdeepo_ros.report.page import Report
from pfdeepo_ros.report.panels import comparison_panels, run_panels
from pfdeepo_ros.report.tours import tour_panels

__all__ = [
    "Report",
    "comparison_panels",
    "loop_panels",
    "model_panels",
    "prediction_panels",
    "run_panels",
    "tour_panels",
]
