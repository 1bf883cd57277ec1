"""The law in force: a small linear system with limits."""

from pfdeepo_ros.core.law.law import Law
from pfdeepo_ros.core.law.runner import Runner
from pfdeepo_ros.core.law.target import Target, Trim

__all__ = ["Law", "Runner", "Target", "Trim"]
