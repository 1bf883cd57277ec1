"""Starts ROS, spins one node, and lets it finish while ROS is still up."""

import gc
import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

import rclpy
from rclpy.executors import Executor, SingleThreadedExecutor
from rclpy.signals import SignalHandlerOptions
from rclpy.task import Future

from pfdeepo_ros.data.parameters.sections import sections
from pfdeepo_ros.nodes import overrides

_WATCH_PERIOD = 0.05


def spin(make_node: Callable[[], Any], stop_signals: set[signal.Signals]) -> None:
    """Spin until one of the (blocked) signals comes, then call the node's `finish`."""
    try:
        # rclpy's own handlers would shut ROS down before the safe command could leave.
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    except Exception as error:  # rcl's errors have no public class
        for path in overrides.files():
            sections(path)  # where our reader fails too, it names the cause better
        cause = " ".join(str(error).split()).partition(", at ")[0]
        hint = ' (put a nested or mixed list in quotes: "[1, 0.5]")' * ("equence" in cause)
        raise ValueError(f"bad ROS arguments or parameter file: {cause}{hint}") from None
    try:
        node = make_node()
        try:
            _spin(node, stop_signals)
        finally:
            node.finish()
            node.destroy_node()
    finally:
        rclpy.shutdown()


def make_executor(events: bool) -> Executor:
    """Return the events executor if it is wanted and exists, else the usual."""
    if events:
        try:
            from rclpy.experimental import EventsExecutor

            return EventsExecutor()
        except ImportError:
            pass
    return SingleThreadedExecutor()


def spin_until(executor: Executor, future: Future) -> None:
    """Serve callbacks until a future is done."""
    # With no timeout some builds of the events executor spin idly and serve nothing, and they leak
    # a little on every call, so it gets a day. The usual executor would make a timer for each wait.
    timeout = None if isinstance(executor, SingleThreadedExecutor) else 86_400.0
    while not future.done():
        executor.spin_until_future_complete(future, timeout)


def _spin(node: Any, stop_signals: set[signal.Signals]) -> None:
    executor = make_executor(getattr(node, "events_executor", True))
    stopped = Future(executor=executor)

    def wait() -> None:
        # Not `sigtimedwait`: it reports a signal that never came if the process was suspended.
        while not signal.sigpending() & stop_signals:
            # Some builds sleep until a time of day even for a steady timer, and oversleep by as
            # much as the wall clock steps back. This sleep cannot.
            time.sleep(_WATCH_PERIOD)
            if getattr(node, "overslept", False):
                executor.create_task(node.catch_up)
        executor.create_task(stopped.set_result, None)

    threading.Thread(target=wait, daemon=True).start()
    # Keep the collector's full passes, and other threads' turns, short of a period.
    gc.freeze()
    sys.setswitchinterval(2e-4)
    executor.add_node(node)
    try:
        spin_until(executor, stopped)
    finally:
        executor.remove_node(node)
        executor.shutdown()
