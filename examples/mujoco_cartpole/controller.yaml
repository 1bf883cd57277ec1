# The node's parameters for the cart-pole.
/**/pfdeepo:
  ros__parameters:
    rate: 50.0
    state_fields:
      - "/joint_states:position[cart]"
      - "/joint_states:velocity[cart]"
      - "wrap(/joint_states:position[pole])"
      - "/joint_states:velocity[pole]"
    command_fields: ["/effort_controller/commands:data[0]"]
    reference_fields: ["/goal:position[cart]", "/goal:velocity[cart]", "", ""]
    reference_timeout: 0.5

    q: [10.0, 1.0, 10.0, 1.0]
    r: 0.1
    # The initial law balances the pole, but lets the cart wander.
    initial_gain: [0.5, 1.5, 35.0, 8.0]
    # The force that holds the empty cart on the slope, roughly.
    feedforward: 0.55

    gamma: 0.04
    excitation_std: 1.5
    excitation_steps: 250

    u_min: -10.0
    u_max: 10.0
    x_min: [-2.0, -5.0, -0.5, -10.0]
    x_max: [2.0, 5.0, 0.5, 10.0]
