<mujoco model="arm">
  <!-- A four-jointed arm on position servos. -->
  <compiler angle="radian"/>
  <option integrator="implicitfast"/>
  <default>
    <geom type="capsule" size="0.035"/>
    <joint axis="0 1 0" range="-2.4 2.4" armature="0.05"/>
    <position kp="800" kv="50" ctrlrange="-2.4 2.4"/>
  </default>
  <worldbody>
    <body name="turret">
      <joint name="turret" axis="0 0 1"/>
      <geom fromto="0 0 0.05 0 0 0.25" size="0.05"/>
      <body name="upper arm" pos="0 0 0.3">
        <joint name="shoulder"/>
        <geom fromto="0 0 0 0 0 0.35"/>
        <body name="forearm" pos="0 0 0.35">
          <joint name="elbow"/>
          <geom fromto="0 0 0 0 0 0.3"/>
          <body name="hand" pos="0 0 0.3">
            <joint name="wrist"/>
            <geom fromto="0 0 0 0 0 0.12" size="0.025"/>
          </body>
        </body>
      </body>
    </body>
  </worldbody>
  <actuator>
    <position joint="turret"/>
    <position joint="shoulder"/>
    <position joint="elbow"/>
    <position joint="wrist"/>
  </actuator>
  <keyframe>
    <key name="home" qpos="0 0.5 1.2 0.6" ctrl="0 0.5 1.2 0.6"/>
  </keyframe>
</mujoco>
