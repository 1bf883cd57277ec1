"""The reference governor: any setpoint in, and a smooth one out that the robot can follow."""
