# The experiment of arXiv:2507.20580. The plant stays still at rest, but the gain barely moves:
# docs/method.md says why. The paper gives no weights, rate or kick size, so we chose those.
/**/pfdeepo:
  ros__parameters:
    n_states: 4
    n_inputs: 2
    rate: 100.0
    q: 1.0
    r: 1.0
    gamma: 0.1
    delta: 0.1
    step_rule: gradient
    eta: 0.0001
    safeguard: false
    v_min: 0.5
    v_max: 1.5
    probe_std: 0.1
    # The paper's offline data.
    excitation_std: 0.01
    excitation_steps: 8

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
    kick: 4.0
    kick_steps: [23]  # the paper's k = 15, after the 8 offline samples
