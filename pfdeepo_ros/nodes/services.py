"""Gets an answer from a service while discovery is still under way.

A client may see a server that does not yet see the client. The server then does what is asked, and
drops its reply.
"""

import time
from typing import Any

from rclpy.executors import Executor

_REPEAT_PERIOD = 0.5


def ask(executor: Executor, client: Any, request: Any, patience: float) -> Any:
    """Repeat a request that can bear it, and return the first reply, or None if none comes."""
    sent: list[Any] = []
    due, deadline = 0.0, time.monotonic() + patience
    while (now := time.monotonic()) < deadline:
        if now >= due and client.service_is_ready():
            sent.append(client.call_async(request))
            due = now + _REPEAT_PERIOD
        executor.spin_once(timeout_sec=0.02)
        for future in sent:
            if future.done():
                return future.result()
    return None
