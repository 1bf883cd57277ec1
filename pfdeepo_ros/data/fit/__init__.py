"""A law from a log, and what the log is worth."""

from pfdeepo_ros.data.fit.history import History
from pfdeepo_ros.data.fit.start import initial_gain
from pfdeepo_ros.data.fit.verdict import Fit, fit

__all__ = ["Fit", "History", "fit", "initial_gain"]
