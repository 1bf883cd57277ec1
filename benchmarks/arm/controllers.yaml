controller_manager:
  ros__parameters:
    update_rate: 500
    joint_state_broadcaster: {type: joint_state_broadcaster/JointStateBroadcaster}
    pid_controller: {type: pid_controller/PidController}
    effort_controller: {type: forward_command_controller/ForwardCommandController}
    position_controller: {type: position_controllers/JointGroupPositionController}
    effort_trajectory: {type: joint_trajectory_controller/JointTrajectoryController}
    position_trajectory: {type: joint_trajectory_controller/JointTrajectoryController}
    chained_trajectory: {type: joint_trajectory_controller/JointTrajectoryController}

joint_state_broadcaster:
  ros__parameters:
    joints: [shoulder, elbow]
    interfaces: [position, velocity, effort]
    publish_dynamic_joint_states: false

pid_controller:
  ros__parameters:
    dof_names: [shoulder, elbow]
    command_interface: effort
    reference_and_state_interfaces: [position, velocity]
    gains:
      shoulder: {p: 60.0, i: 120.0, d: 4.0}
      elbow: {p: 25.0, i: 50.0, d: 1.0}

effort_controller:
  ros__parameters:
    joints: [shoulder, elbow]
    interface_name: effort

position_controller:
  ros__parameters:
    joints: [shoulder, elbow]

effort_trajectory:
  ros__parameters:
    joints: [shoulder, elbow]
    command_interfaces: [effort]
    state_interfaces: [position, velocity]
    gains:
      shoulder: {p: 60.0, i: 120.0, d: 4.0, i_clamp: 30.0}
      elbow: {p: 25.0, i: 50.0, d: 1.0, i_clamp: 15.0}

position_trajectory:
  ros__parameters:
    joints: [shoulder, elbow]
    command_interfaces: [position]
    state_interfaces: [position, velocity]
    speed_scaling: {state_interface: speed_scaling/factor}

chained_trajectory:
  ros__parameters:
    joints: [shoulder, elbow]
    command_joints: [pid_controller/shoulder, pid_controller/elbow]
    command_interfaces: [position, velocity]
    state_interfaces: [position, velocity]
