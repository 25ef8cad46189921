<!-- A four-bar linkage that a motor turns, with a bob that hangs from a ball joint. -->
<mujoco model="linkage">
  <option timestep="0.002" integrator="implicitfast">
    <flag contact="disable"/>
  </option>
  <default>
    <geom type="capsule" size="0.02"/>
    <joint axis="0 1 0" damping="0.01"/>
  </default>
  <worldbody>
    <body name="crank" pos="0 0 1">
      <joint name="crank"/>
      <geom fromto="0 0 0 0 0 0.2"/>
      <body name="coupler" pos="0 0 0.2">
        <joint name="elbow"/>
        <geom fromto="0 0 0 0.6 0 0.25"/>
        <body name="bob" pos="0.3 0 0.125">
          <joint name="swing" type="ball"/>
          <geom fromto="0 0 0 0 0.1 -0.3"/>
          <site name="tip" pos="0 0.1 -0.3"/>
        </body>
      </body>
    </body>
    <body name="rocker" pos="0.6 0 1">
      <joint name="rocker"/>
      <geom fromto="0 0 0 0 0 0.45"/>
    </body>
  </worldbody>
  <equality>
    <connect body1="rocker" body2="coupler" anchor="0 0 0.45" solref="0.005 1"/>
  </equality>
  <actuator>
    <motor name="torque" joint="crank"/>
  </actuator>
  <sensor>
    <framepos name="tip" objtype="site" objname="tip"/>
  </sensor>
</mujoco>
