"""The only place that imports rclpy: thin shells around link/, core/ and sim/."""
