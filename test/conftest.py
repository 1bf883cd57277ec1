import os
from importlib import metadata
from pathlib import Path

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pfdeepo_ros

# Child processes must find the package that is under test, from any folder.
_paths = [str(Path(pfdeepo_ros.__file__).parents[1]), os.environ.get("PYTHONPATH", "")]
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, _paths))


BRISK = """<profiles xmlns="http://www.eprosima.com">
  <participant profile_name="brisk" is_default_profile="true"><rtps><builtin><discovery_config>
    <leaseAnnouncement><sec>0</sec><nanosec>250000000</nanosec></leaseAnnouncement>
  </discovery_config></builtin></rtps></participant>
  <data_writer profile_name="brisk" is_default_profile="true"><times>
    <{heartbeat}><sec>0</sec><nanosec>100000000</nanosec></{heartbeat}>
  </times></data_writer>
</profiles>"""


@pytest.fixture(scope="session", autouse=True)
def dds_profile(tmp_path_factory):
    """Spare each node the 3 s for which Fast DDS waits to repeat a greeting or ask for an ack.

    Return the variable that does it.
    """
    try:
        since_kilted = int(metadata.version("rclpy").partition(".")[0]) >= 9
    except metadata.PackageNotFoundError:
        return ""
    variable = f"{'FASTDDS' if since_kilted else 'FASTRTPS'}_DEFAULT_PROFILES_FILE"
    path = tmp_path_factory.mktemp("dds") / "brisk.xml"
    path.write_text(BRISK.format(heartbeat="heartbeat" + ("_period" if since_kilted else "Period")))
    os.environ.setdefault(variable, str(path))
    return variable


@pytest.fixture
def ros(tmp_path):
    """A node of the test's own, in a domain of its own, that can start ours."""
    from probe import probing

    with probing(tmp_path) as probe:
        yield probe
