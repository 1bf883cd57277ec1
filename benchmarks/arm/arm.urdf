<robot name="arm">
  <link name="base"/>
  <link name="upper">
    <inertial>
      <origin xyz="0.175 0 0"/>
      <mass value="1.5"/>
      <inertia ixx="0.0001" iyy="0.015312" izz="0.015312" ixy="0" ixz="0" iyz="0"/>
    </inertial>
  </link>
  <link name="fore">
    <inertial>
      <origin xyz="0.15 0 0"/>
      <mass value="1.0"/>
      <inertia ixx="0.0001" iyy="0.0075" izz="0.0075" ixy="0" ixz="0" iyz="0"/>
    </inertial>
  </link>
  <joint name="shoulder" type="revolute">
    <parent link="base"/>
    <child link="upper"/>
    <origin xyz="0 0 0"/>
    <axis xyz="0 -1 0"/>
    <limit lower="-2" upper="2" effort="30" velocity="8"/>
  </joint>
  <joint name="elbow" type="revolute">
    <parent link="upper"/>
    <child link="fore"/>
    <origin xyz="0.35 0 0"/>
    <axis xyz="0 -1 0"/>
    <limit lower="-2" upper="2" effort="15" velocity="8"/>
  </joint>
  <ros2_control name="arm" type="system">
    <hardware>
      <plugin>simulated_arm/Arm</plugin>
    </hardware>
    <joint name="shoulder">
      <command_interface name="effort"/>
      <command_interface name="position"/>
      <state_interface name="position"/>
      <state_interface name="velocity"/>
      <state_interface name="effort"/>
    </joint>
    <joint name="elbow">
      <command_interface name="effort"/>
      <command_interface name="position"/>
      <state_interface name="position"/>
      <state_interface name="velocity"/>
      <state_interface name="effort"/>
    </joint>
    <gpio name="speed_scaling">
      <state_interface name="factor"/>
    </gpio>
  </ros2_control>
</robot>
