# The stable plant of the PFDeePO paper, with random kicks and settings that learn.
/**/pfdeepo:
  ros__parameters:
    n_states: 4
    n_inputs: 2
    rate: 100.0
    q: 1.0
    r: 1.0
    gamma: 0.1
    excitation_std: 0.1

/**/plant:
  ros__parameters:
    n_states: 4
    n_inputs: 2
    rate: 100.0
    a: [-0.13, 0.14, -0.29, 0.28,
        0.48, 0.09, 0.41, 0.3,
        -0.01, 0.04, 0.17, 0.43,
        0.14, 0.31, -0.29, -0.1]
    b: [1.63, 0.93,
        0.26, 1.79,
        1.46, 1.18,
        0.77, 0.11]
    noise_std: 0.01
    kick: 1.0
    kick_probability: 0.04
    # If change_step is set, the first actuator falls to 40% and the second rises to 130%.
    changed_b: [0.652, 1.209,
                0.104, 2.327,
                0.584, 1.534,
                0.308, 0.143]
