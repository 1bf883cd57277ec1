# Three weakly coupled, slightly unstable states: a common test of data-driven LQR.
/**/pfdeepo:
  ros__parameters:
    n_states: 3
    n_inputs: 3
    rate: 100.0
    q: 1.0
    r: 1.0
    initial_gain: [-0.15, 0.0, 0.0,
                   0.0, -0.15, 0.0,
                   0.0, 0.0, -0.15]
    gamma: 0.1
    excitation_std: 0.1

/**/plant:
  ros__parameters:
    n_states: 3
    n_inputs: 3
    rate: 100.0
    a: [1.01, 0.01, 0.0,
        0.01, 1.01, 0.01,
        0.0, 0.01, 1.01]
    b: [1.0, 0.0, 0.0,
        0.0, 1.0, 0.0,
        0.0, 0.0, 1.0]
    noise_std: 0.01
    kick: 1.0
    kick_probability: 0.04
