"""The Fast DDS profile of a simulated loop. Other middleware ignores it."""

from collections.abc import Mapping
from importlib import metadata

from pfdeepo_ros.data import parameters

_UP_TO_JAZZY, _SINCE_KILTED = "FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE"


def profile_variable() -> str:
    """Return the variable that names a profile. Kilted obeys the older one too, with a warning."""
    try:
        major = int(metadata.version("rclpy").partition(".")[0])
    except metadata.PackageNotFoundError:
        return _UP_TO_JAZZY
    return _SINCE_KILTED if major >= 9 else _UP_TO_JAZZY


def simulation_profile(environment: Mapping[str, str]) -> dict[str, str]:
    """Return the variable that selects config/fastdds_sim.xml, unless the user has a profile."""
    if environment.get(_UP_TO_JAZZY) or environment.get(_SINCE_KILTED):
        return {}
    return {profile_variable(): str(parameters.find("default").with_name("fastdds_sim.xml"))}
