import os
from pathlib import Path

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pfdeepo_ros
from pfdeepo_ros.nodes.dds import profile_variable

# Child processes must find the package that is under test, from any folder.
_paths = [str(Path(pfdeepo_ros.__file__).parents[1]), os.environ.get("PYTHONPATH", "")]
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, _paths))


BRISK = """<profiles xmlns="http://www.eprosima.com">
  <participant profile_name="brisk" is_default_profile="true"><rtps>
    <defaultUnicastLocatorList><locator><udpv4/></locator></defaultUnicastLocatorList>
    <builtin><discovery_config>
      <leaseAnnouncement><sec>0</sec><nanosec>250000000</nanosec></leaseAnnouncement>
    </discovery_config></builtin>
  </rtps></participant>
  <data_writer profile_name="brisk" is_default_profile="true"><times>
    <{0}><sec>0</sec><nanosec>100000000</nanosec></{0}>
  </times></data_writer>
</profiles>"""


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Under xdist, give a file to one worker, which then computes its shared fixtures once.

    ROS tests share nothing and mostly wait, so they are spread singly.
    """
    if config.pluginmanager.hasplugin("xdist"):
        for item in items:
            if "ros" not in item.fixturenames:
                item.add_marker(pytest.mark.xdist_group(item.module.__name__))


@pytest.fixture(scope="session", autouse=True)
def dds_profile(tmp_path_factory):
    """Spare each node the 3 s for which Fast DDS waits to repeat a greeting or ask for an ack.

    It also avoids the stalls of shared memory. Return the variable that does it.
    """
    variable = profile_variable()
    heartbeat = "heartbeat_period" if variable.startswith("FASTDDS") else "heartbeatPeriod"
    (path := tmp_path_factory.mktemp("dds") / "brisk.xml").write_text(BRISK.format(heartbeat))
    os.environ.setdefault(variable, str(path))
    return variable


@pytest.fixture
def ros(tmp_path):
    """A node of the test's own, in a domain of its own, that can start ours."""
    from probe import probing

    with probing(tmp_path) as probe:
        yield probe
