"""The node behind the compiled real-time controller, over DDS."""

import numpy as np
import test_shadow
from std_msgs.msg import UInt8MultiArray as Bytes
from test_shadow import VALUES, Realtime

pytestmark = test_shadow.pytestmark


def test_the_node_answers_the_samples_on_their_topic(ros):
    cell = Realtime()
    ros.repeat("/law/samples", Bytes, lambda: cell.run(2).size and Bytes(data=cell.law.batch()), 25)
    ros.node.create_subscription(Bytes, "/law/orders", lambda m: cell.law.order(bytes(m.data)), 1)
    changes = {"realtime_orders": "keep", "learning": True, "excitation_reach": [0.1, 99.0]}
    ros.start("pfdeepo", **VALUES | changes)
    ros.status(lambda keys: keys["realtime_led"] == "true" and keys["mode"] == "excite")
    assert np.ptp(cell.robot.commands) > 0
    assert not ros.node.count_publishers("/command")
