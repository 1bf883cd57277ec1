# A 1 kg cart balances 0.1 kg on a 0.5 m pole, linearised upright.
# The states are position, velocity, angle and angular rate; the input is a force.
# The initial gain was designed for the wrong model.
/**/pfdeepo:
  ros__parameters:
    n_states: 4
    n_inputs: 1
    rate: 50.0
    q: 1.0
    r: 0.1
    initial_gain: [0.292212064009, 1.13966077325, 36.0644857228, 10.0287611069]
    gamma: 0.05
    excitation_std: 1.0

/**/plant:
  ros__parameters:
    n_states: 4
    n_inputs: 1
    rate: 50.0
    a: [1.0, 0.02, -0.000196341186903, -1.30856470118e-06,
        0.0, 1.0, -0.0196482414434, -0.000196341186903,
        0.0, 0.0, 1.00431950611, 0.0200287884234,
        0.0, 0.0, 0.432261311754, 1.00431950611]
    b: [0.000200013083764, 0.0200026171294, -0.000400287842819, -0.0400575768469]
    noise_std: 0.001
    kick: 0.2
    kick_probability: 0.004
    # If change_step is set, the cart's mass rises to 1.5 kg.
    changed_a: [1.0, 0.02, -0.000130891271545, -8.72365057075e-07,
                0.0, 1.0, -0.0130982568559, -0.000130891271545,
                0.0, 0.0, 1.00418852069, 0.0200279156818,
                0.0, 0.0, 0.419144219389, 1.00418852069]
    changed_b: [0.000133339148289, 0.0133344964867, -0.00026685274525, -0.0267038875758]
