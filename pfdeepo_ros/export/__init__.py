"""What was learned, for use elsewhere: as a C header, or as a PID for ros2_control."""

from pfdeepo_ros.export.compiled import CompiledLaw
from pfdeepo_ros.export.header import c_header
from pfdeepo_ros.export.source import load

__all__ = ["CompiledLaw", "c_header", "load"]
