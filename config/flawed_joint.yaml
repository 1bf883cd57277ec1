# A geared joint under torque control, with the flaws of ordinary hardware.
# The states are the angle and its rate. The initial gain is a cautious PD controller.
/**/pfdeepo:
  ros__parameters:
    n_states: 2
    n_inputs: 1
    rate: 100.0
    q: [100.0, 1.0]
    r: 0.1
    initial_gain: [-2.0, -0.25]
    u_min: -5.0
    u_max: 5.0
    x_min: [-1.5, -15.0]
    x_max: [1.5, 15.0]
    gamma: auto
    excitation_std: auto

/**/plant:
  ros__parameters:
    n_states: 2
    n_inputs: 1
    rate: 100.0
    continuous: true
    a: [0.0, 1.0,
        0.0, -0.6]
    b: [0.0, 20.0]
    force_std: 0.01
    kick: [0.0, 1.5]
    kick_every: 200
    positions: [0]
    velocities: [1]
    motor_lag: 0.015
    dead_time: 0.005
    encoder_step: [0.00077, 0.0]
    velocity_filter: 0.015
    friction: 0.03
    slip_speed: 0.05
