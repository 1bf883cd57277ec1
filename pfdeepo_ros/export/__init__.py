"""What was learned, for use elsewhere: as a ros2_control controller, a C header or a PID."""

from pfdeepo_ros.export.compiled import CompiledLaw
from pfdeepo_ros.export.header import c_header
from pfdeepo_ros.export.law import law_file
from pfdeepo_ros.export.source import load

__all__ = ["CompiledLaw", "c_header", "law_file", "load"]
