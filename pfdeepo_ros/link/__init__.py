"""Between a robot's messages and the control law, with no ROS: times arrive as arguments.

The controller node and the log readers share these rules.
"""
