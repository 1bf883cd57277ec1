"""What `pfdeepo tune` does, without ROS: the moves, their order, and the verdict."""
