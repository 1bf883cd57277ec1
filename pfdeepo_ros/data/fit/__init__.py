"""A law from a log, and what the log is worth."""

from pfdeepo_ros.data.fit.verdict import Fit, History, fit, initial_gain

__all__ = ["Fit", "History", "fit", "initial_gain"]
