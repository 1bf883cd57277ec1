import os
from pathlib import Path

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pfdeepo_ros

# Child processes must find the package that is under test, from any folder.
_paths = [str(Path(pfdeepo_ros.__file__).parents[1]), os.environ.get("PYTHONPATH", "")]
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, _paths))


@pytest.fixture
def ros(tmp_path):
    """A node of the test's own, in a domain of its own, that can start ours."""
    from probe import probing

    with probing(tmp_path) as probe:
        yield probe
