"""The logic of `pfdeepo tune`, without ROS: trajectories, their order, and the comparison."""
