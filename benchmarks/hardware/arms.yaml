# The arms of `arms.py`: see `hardware.arm.Spec` and `hardware.gears`, which credits the measurements.
# The files are those of example-robot-data.

Go2 leg:
  file: go2_description/urdf/go2.urdf
  joints: [FL_hip_joint, FL_thigh_joint, FL_calf_joint]
  home: [0, 0.8, -1.7]
  span: 0.6
  rotor: 0.01
  friction: 0.2
  damping: 0.1
  encoder: 0.0001
  rate: 250
  payload: 0.3
  gear: {twist: 0.01, warm: 0.8, play: 0.004, ripple: [0.3, 130], coulomb: [1, 0.03],
    stribeck: [0.3, 0], fading: [0.05, 1]}
  best_pid:
    - [10.4, 10.1, 8.26]
    - [38.5, 37.5, 44.7]
    - [0.562, 0.539, 0.305]

Z1:
  file: z1_description/urdf/z1.urdf
  joints: [joint1, joint2, joint3, joint4, joint5, joint6]
  home: [0, 1.3, -1.3, 0, 0, 0]
  span: 0.7
  rotor: 0.05
  friction: [1, 2, 1, 1, 1, 1]
  damping: [1, 2, 1, 1, 1, 1]
  encoder: 0.0002
  rate: 250
  payload: 1
  gear: {twist: 0.01, warm: 0.7, ripple: [0.1, 120], coulomb: [1, 0.063]}
  best_pid:
    - [44.5, 116, 37.6, 48.5, 37.7, 51]
    - [112, 270, 93.6, 393, 297, 327]
    - [3.54, 9.92, 3.01, 1.2, 0.955, 1.59]

UR5:
  file: ur_description/urdf/ur5_robot.urdf
  joints: [shoulder_pan_joint, shoulder_lift_joint, elbow_joint, wrist_1_joint, wrist_2_joint, wrist_3_joint]
  home: [0, -1.3, 1.3, -1.57, -1.57, 0]
  span: 0.7
  rotor: [1.5, 1.5, 1.5, 0.2, 0.2, 0.2]
  friction: [6, 6, 6, 1.5, 1.5, 1.5]
  damping: [10, 10, 10, 2, 2, 2]
  encoder: 0.00001
  rate: 250
  payload: 3
  gear: {twist: 0.008, warm: 0.7, ripple: [0.1, 202], coulomb: [0, 0], stribeck: [1, 0.166],
    fading: [1.98, 3]}
  best_pid:
    - [1300, 1240, 1100, 178, 215, 146]
    - [4920, 3280, 6210, 500, 827, 763]
    - [68.3, 93.6, 39.1, 12.7, 11.2, 5.55]

Panda:
  file: panda_description/urdf/panda.urdf
  joints: [panda_joint1, panda_joint2, panda_joint3, panda_joint4, panda_joint5, panda_joint6, panda_joint7]
  home: [0, -0.3, 0, -1.9, 0, 1.6, 0.8]
  span: 0.7
  rotor: [0.6, 0.6, 0.46, 0.46, 0.2, 0.2, 0.2]
  friction: [0.6, 0.6, 0.6, 0.6, 0.3, 0.3, 0.3]
  damping: 1
  encoder: 0.00001
  rate: 250
  payload: 2
  gear:
    twist: 0.006
    warm: 0.8
    coulomb: [0.1, 0]
    encoder_on_link: true
    sigmoids:
      - [0.546, 0.872, 0.641, 1.279, 0.839, 0.303, 0.565]
      - [5.12, 9.07, 10.1, 5.59, 8.35, 17.1, 10.3]
      - [0.0395, 0.0259, -0.0461, 0.0362, 0.0262, -0.021, 0.0036]
  best_pid:
    - [158, 254, 233, 261, 43.8, 51.9, 72.3]
    - [240, 420, 525, 806, 40, 97.5, 189]
    - [20.8, 30.8, 20.7, 16.9, 9.58, 5.52, 5.52]

SO-101:
  file: so_arm_description/urdf/so101.urdf
  joints: [shoulder_pan, shoulder_lift, elbow_flex, wrist_flex, wrist_roll]
  home: [0, 0, 0, 0, 0]
  span: 0.7
  rotor: 0.028
  friction: 0.05
  damping: 0.6
  encoder: 0.001534
  rate: 50
  payload: 0.15
  gear: {twist: 0.03, warm: 0.9, play: 0.015, stribeck: [0.39, 0.234], fading: [1.52, 1.33],
    encoder_on_link: true}
  effort: 2.9
  servo: 17.8
  best_pid:
    - [0.227, 0.042, 0.116, 0.196, 0.191]
    - [3.7, 3.92, 4.98, 6.77, 6.76]
    - [0, 0, 0, 0, 0]
