<library path="simulated_arm">
  <class name="simulated_arm/Arm" type="simulated_arm::Arm" base_class_type="hardware_interface::SystemInterface">
    <description>A two-link arm under gravity.</description>
  </class>
</library>
