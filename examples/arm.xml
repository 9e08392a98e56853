<!-- A six-joint arm with a motor at each joint, and a post that stands in its way. -->
<mujoco model="arm">
  <compiler angle="radian"/>
  <default>
    <joint damping="0.5" armature="0.05" range="-2.9 2.9"/>
    <geom type="capsule" rgba="0.82 0.84 0.88 1"/>
    <default class="housing">
      <geom type="cylinder" rgba="0.13 0.42 0.77 1"/>
    </default>
  </default>
  <worldbody>
    <geom class="housing" fromto="0 0 0 0 0 0.08" size="0.09" rgba="0.25 0.28 0.33 1"/>
    <body name="post" pos="0.55 0 0.3">
      <geom fromto="0 0 -0.3 0 0 0" size="0.012" rgba="0.5 0.5 0.55 1"/>
      <geom type="sphere" size="0.1" rgba="0.85 0.23 0.24 1"/>
    </body>
    <body name="turret" pos="0 0 0.08">
      <joint name="waist" axis="0 0 1"/>
      <geom fromto="0 0 0 0 0 0.14" size="0.06" mass="3"/>
      <body name="upper_arm" pos="0 0 0.17">
        <joint name="shoulder" axis="0 1 0" range="-1.8 1.8"/>
        <geom class="housing" fromto="0 -0.075 0 0 0.075 0" size="0.06" mass="1"/>
        <geom fromto="0 0 0 0 0 0.4" size="0.04" mass="2"/>
        <body name="forearm" pos="0 0 0.4">
          <joint name="elbow" axis="0 1 0" range="0.1 2.6"/>
          <geom class="housing" fromto="0 -0.055 0 0 0.055 0" size="0.048" mass="0.8"/>
          <geom fromto="0 0 0 0 0 0.2" size="0.034" mass="0.8"/>
          <body name="cuff" pos="0 0 0.2">
            <joint name="twist" axis="0 0 1"/>
            <geom fromto="0 0 0 0 0 0.15" size="0.028" mass="0.5"/>
            <body name="wrist" pos="0 0 0.15">
              <joint name="wrist" axis="0 1 0" range="-2 2"/>
              <geom class="housing" fromto="0 -0.038 0 0 0.038 0" size="0.033" mass="0.4"/>
              <body name="tool" pos="0 0 0.05">
                <joint name="flange" axis="0 0 1"/>
                <geom fromto="0 0 0 0 0 0.08" size="0.016" mass="0.3" rgba="0.25 0.28 0.33 1"/>
                <site name="tip" pos="0 0 0.1"/>
              </body>
            </body>
          </body>
        </body>
      </body>
    </body>
  </worldbody>
  <actuator>
    <motor name="waist" joint="waist" ctrlrange="-40 40"/>
    <motor name="shoulder" joint="shoulder" ctrlrange="-60 60"/>
    <motor name="elbow" joint="elbow" ctrlrange="-30 30"/>
    <motor name="twist" joint="twist" ctrlrange="-8 8"/>
    <motor name="wrist" joint="wrist" ctrlrange="-8 8"/>
    <motor name="flange" joint="flange" ctrlrange="-4 4"/>
  </actuator>
</mujoco>
