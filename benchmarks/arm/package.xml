<?xml version="1.0"?>
<package format="3">
  <name>simulated_arm</name>
  <version>0.1.0</version>
  <description>The ros2_control hardware on which pfdeepo's handover is measured.</description>
  <maintainer email="maintainers@pfdeepo.example">The pfdeepo maintainers</maintainer>
  <license>Apache-2.0</license>
  <buildtool_depend>ament_cmake</buildtool_depend>
  <depend>hardware_interface</depend>
  <depend>pluginlib</depend>
  <export>
    <build_type>ament_cmake</build_type>
  </export>
</package>
