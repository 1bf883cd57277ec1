"""Ten starts of the default scenario over DDS, each under PFDeePO and under DeePO."""

import subprocess
from contextlib import ExitStack

import numpy as np
from rcl_interfaces.srv import SetParameters
from rclpy.parameter import Parameter
from tables import print_header, print_row

from pfdeepo_ros.cli.common import percent
from pfdeepo_ros.nodes.observer import observing
from pfdeepo_ros.nodes.processes import private_domain, running_node
from pfdeepo_ros.scenario import Scenario
from pfdeepo_ros.sim import Plant


def start(algorithm: str, seed: int) -> tuple[list[float], str, float, float]:
    """Run 6 s with kicks. Return the gaps, then the mode, share of u = Kx and RMS without."""
    scenario = Scenario.load("default").changed(
        {"algorithm": algorithm, "seed": seed, "autostart": False}
    )
    with ExitStack() as stack:
        stack.enter_context(private_domain())
        for node in ("pfdeepo", "plant"):
            stack.enter_context(
                running_node(node, scenario.for_ros(node), stderr=subprocess.DEVNULL)
            )
        observer = stack.enter_context(observing())
        plant = observer.node.create_client(SetParameters, "/plant/set_parameters")
        observer.start_loop(30, give_up=bool)
        observer.listen(6)
        calm = Parameter("kick_probability", value=0).to_parameter_msg()
        observer.listen(10, until=plant.call_async(SetParameters.Request(parameters=[calm])).done)
        observer.listen(0.5)
        rest = len(observer.messages)
        observer.listen(3)

    def heard(topic: str, since: int = 0) -> list[np.ndarray]:
        return [np.array(m.content.data) for m in observer.messages[since:] if m.topic == topic]

    s, gains = scenario.controller, [K.reshape(2, 4) for K in heard("/pfdeepo/gain")]
    gaps = [Plant(scenario.plant).gap(gains[i], s.q, s.r) for i in (0, -1)]
    answers = {tuple(gains[-1] @ x) for x in heard("/state")}
    exact = np.mean([tuple(u) in answers for u in heard("/command", rest)[:-5]])
    modes = {str(m) for m in (heard("/pfdeepo/mode")[-1], *heard("/pfdeepo/mode", rest))}
    return gaps, ", ".join(modes), exact, np.sqrt(np.mean(np.square(heard("/state", rest))))


if __name__ == "__main__":
    print_header("seed", "first gap", "last gap", "mode", "u = Kx", "RMS", "DeePO's RMS", "ratio")
    for seed in range(10):
        gaps, mode, exact, ours = start("pfdeepo", seed)
        theirs = start("deepo", seed)[-1]
        sizes = f"{ours:.4f}", f"{theirs:.3f}", f"{theirs / ours:.1f}"
        print_row([seed, *map(percent, gaps), mode, f"{exact:.1%}", *sizes])
