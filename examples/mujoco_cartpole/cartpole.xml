<!-- A 1 kg cart with a 0.6 m pole, on a rail that climbs by 5%, so that weight is a load. -->
<mujoco model="cartpole">
  <option timestep="0.002" integrator="implicitfast">
    <flag contact="disable"/>
  </option>
  <worldbody>
    <body name="cart">
      <joint name="cart" type="slide" axis="1 0 0.05" damping="0.2"/>
      <geom type="box" size="0.1 0.05 0.04" mass="1"/>
      <body name="pole">
        <joint name="pole" type="hinge" axis="0 1 0" damping="0.001"/>
        <geom type="capsule" fromto="0 0 0 0 0 0.6" size="0.01" mass="0.15"/>
      </body>
    </body>
  </worldbody>
  <actuator>
    <motor name="force" joint="cart" ctrllimited="true" ctrlrange="-10 10"/>
  </actuator>
</mujoco>
