"""Fit a control law to a log, and validate it on that log."""

from pfdeepo_ros.data.fit.history import History
from pfdeepo_ros.data.fit.start import initial_gain
from pfdeepo_ros.data.fit.verdict import Fit, fit

__all__ = ["Fit", "History", "fit", "initial_gain"]
