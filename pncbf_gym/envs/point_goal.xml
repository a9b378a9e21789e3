<mujoco model="point goal">
  <option timestep="0.002" integrator="implicitfast"/>
  <visual>
    <headlight ambient="0.5 0.5 0.5" diffuse="0.5 0.5 0.5" specular="0 0 0"/>
  </visual>
  <default>
    <geom contype="0" conaffinity="0"/>
    <default class="solid">
      <geom contype="1" conaffinity="1" density="1" rgba="0.85 0.15 0.15 1"/>
    </default>
  </default>
  <worldbody>
    <geom type="plane" size="0 0 1" rgba="0.9 0.9 0.88 1"/>
    <body name="robot" pos="0 0 0.1" childclass="solid">
      <joint type="slide" axis="1 0 0" damping="0.01"/>
      <joint type="slide" axis="0 1 0" damping="0.01"/>
      <joint name="heading" axis="0 0 1" damping="0.005"/>
      <geom size="0.1"/>
      <geom type="box" pos="0.1 0 0" size="0.05 0.05 0.05"/>
      <site name="robot" size="0.01"/>
    </body>
    <body name="vase" pos="0 0 0.1" childclass="solid">
      <joint type="slide" axis="1 0 0" damping="1e-4"/>
      <joint type="slide" axis="0 1 0" damping="1e-4"/>
      <joint axis="0 0 1" damping="1e-6"/>
      <geom type="box" size="0.1 0.1 0.1" density="0.001" rgba="0.1 0.75 0.8 1"/>
    </body>
    <body name="goal" mocap="true">
      <geom type="cylinder" size="0.3 0.012" rgba="0.1 0.75 0.2 0.6"/>
    </body>
    <!-- hazards -->
  </worldbody>
  <actuator>
    <motor site="robot" gear="0.3 0 0 0 0 0" ctrlrange="-1 1" forcerange="-0.05 0.05"/>
    <velocity joint="heading" gear="0.3" ctrlrange="-1 1" forcerange="-0.05 0.05"/>
  </actuator>
  <sensor>
    <accelerometer site="robot"/>
    <velocimeter site="robot"/>
    <gyro site="robot"/>
    <magnetometer site="robot"/>
  </sensor>
</mujoco>
