"""The control law: NumPy and SciPy only, with no ROS, clock, file or print."""
