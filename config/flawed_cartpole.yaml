# A cart-pole on a belt drive, linearised upright, with the flaws of ordinary hardware.
# The states are position, angle, velocity and angular rate; the input is a force.
/**/pfdeepo:
  ros__parameters:
    n_states: 4
    n_inputs: 1
    rate: 50.0
    q: [100.0, 100.0, 1.0, 1.0]
    r: 0.1
    initial_gain: [2.831, 36.833, 4.336, 8.184]
    u_min: -20.0
    u_max: 20.0
    x_min: [-1.0, -0.5, -4.0, -6.0]
    x_max: [1.0, 0.5, 4.0, 6.0]
    gamma: auto
    excitation_std: auto

/**/plant:
  ros__parameters:
    n_states: 4
    n_inputs: 1
    rate: 50.0
    continuous: true
    a: [0.0, 0.0, 1.0, 0.0,
        0.0, 0.0, 0.0, 1.0,
        0.0, -1.40143, -0.47619, 0.00357,
        0.0, 21.02143, 0.89286, -0.05357]
    b: [0.0, 0.0, 0.95238, -1.78571]
    force_std: 0.05
    kick: [0.0, 0.0, 0.1, 0.3]
    kick_every: 100
    positions: [0, 1]
    velocities: [2, 3]
    motor_lag: 0.02
    dead_time: 0.01
    encoder_step: [0.00005, 0.0015, 0.0, 0.0]
    velocity_filter: 0.02
    friction: 0.3
    slip_speed: 0.02
