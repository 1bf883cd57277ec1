"""Plants and closed-loop experiments, with no ROS."""

from pfdeepo_ros.sim.experiment import Run, simulate
from pfdeepo_ros.sim.plant import Plant
from pfdeepo_ros.sim.settings import PlantSettings

__all__ = ["Plant", "PlantSettings", "Run", "simulate"]
