<!-- A quadrotor of 0.8 kg. Each rotor gives up to 6 N, and 0.016 N m of drag for each newton. -->
<mujoco model="quadrotor">
  <default>
    <geom type="capsule" size="0.01" mass="0.06" rgba="0.25 0.28 0.33 1"/>
    <motor ctrlrange="0 6"/>
    <default class="rotor">
      <geom type="cylinder" size="0.075 0.003" mass="0.045" rgba="0.13 0.42 0.77 0.85"/>
    </default>
  </default>
  <worldbody>
    <body name="frame" pos="0 0 1">
      <freejoint name="frame"/>
      <geom type="box" size="0.06 0.04 0.02" mass="0.5" rgba="0.82 0.84 0.88 1"/>
      <geom fromto="0.13 0.13 0 -0.13 -0.13 0"/>
      <geom fromto="0.13 -0.13 0 -0.13 0.13 0"/>
      <geom class="rotor" pos="0.13 0.13 0.02" rgba="0.85 0.23 0.24 0.85"/>
      <geom class="rotor" pos="0.13 -0.13 0.02" rgba="0.85 0.23 0.24 0.85"/>
      <geom class="rotor" pos="-0.13 -0.13 0.02"/>
      <geom class="rotor" pos="-0.13 0.13 0.02"/>
      <site name="front_left" pos="0.13 0.13 0.02"/>
      <site name="front_right" pos="0.13 -0.13 0.02"/>
      <site name="rear_right" pos="-0.13 -0.13 0.02"/>
      <site name="rear_left" pos="-0.13 0.13 0.02"/>
    </body>
  </worldbody>
  <actuator>
    <motor name="front_left" site="front_left" gear="0 0 1 0 0 0.016"/>
    <motor name="front_right" site="front_right" gear="0 0 1 0 0 -0.016"/>
    <motor name="rear_right" site="rear_right" gear="0 0 1 0 0 0.016"/>
    <motor name="rear_left" site="rear_left" gear="0 0 1 0 0 -0.016"/>
  </actuator>
</mujoco>
