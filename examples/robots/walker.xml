<mujoco model="walker">
  <!-- A toy quadruped. Servos move each foot along the trunk's three axes. -->
  <option timestep="0.004" integrator="implicitfast"/>
  <default>
    <joint type="slide"/>
    <position kp="3000" kv="60"/>
    <default class="foot">
      <geom type="box" size="0.06 0.05 0.01" mass="0.2" contype="0"/>
    </default>
  </default>
  <worldbody>
    <geom name="floor" type="plane" size="10 10 0.1"/>
    <body name="trunk" pos="0 0 0.21">
      <freejoint/>
      <geom type="box" size="0.22 0.1 0.04" mass="6"/>
      <body name="front left" pos="0.18 0.12 -0.2">
        <joint name="front left x" axis="1 0 0"/>
        <joint name="front left y" axis="0 1 0"/>
        <joint name="front left z" axis="0 0 1"/>
        <geom class="foot"/>
      </body>
      <body name="front right" pos="0.18 -0.12 -0.2">
        <joint name="front right x" axis="1 0 0"/>
        <joint name="front right y" axis="0 1 0"/>
        <joint name="front right z" axis="0 0 1"/>
        <geom class="foot"/>
      </body>
      <body name="rear left" pos="-0.18 0.12 -0.2">
        <joint name="rear left x" axis="1 0 0"/>
        <joint name="rear left y" axis="0 1 0"/>
        <joint name="rear left z" axis="0 0 1"/>
        <geom class="foot"/>
      </body>
      <body name="rear right" pos="-0.18 -0.12 -0.2">
        <joint name="rear right x" axis="1 0 0"/>
        <joint name="rear right y" axis="0 1 0"/>
        <joint name="rear right z" axis="0 0 1"/>
        <geom class="foot"/>
      </body>
    </body>
  </worldbody>
  <actuator>
    <position joint="front left x"/>
    <position joint="front left y"/>
    <position joint="front left z"/>
    <position joint="front right x"/>
    <position joint="front right y"/>
    <position joint="front right z"/>
    <position joint="rear left x"/>
    <position joint="rear left y"/>
    <position joint="rear left z"/>
    <position joint="rear right x"/>
    <position joint="rear right y"/>
    <position joint="rear right z"/>
  </actuator>
  <keyframe>
    <key name="home"/>
  </keyframe>
</mujoco>
