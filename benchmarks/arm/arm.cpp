// A ros2_control system that simulates the two-link arm of arm.urdf under gravity.
//
// It takes efforts, or positions for a servo of its own. Like a real drive it has no timeout, so
// the last command stays on. A brake holds it until the first command. Two files in the folder
// ARM_FOLDER keep a measurement independent of DDS: it reads a World from arm.world, and appends
// a Row to arm.log, in each cycle.

#include <algorithm>
#include <array>
#include <chrono>
#include <cmath>
#include <cstdlib>
#include <fstream>
#include <string>
#include <vector>

#include "hardware_interface/system_interface.hpp"
#include "pluginlib/class_list_macros.hpp"

namespace simulated_arm
{
using hardware_interface::return_type;
using Pair = std::array<double, 2>;

constexpr double kGravity = 9.81, kStep = 2e-4, kStop = 2.0;
constexpr Pair kMass{1.5, 1.0}, kLength{0.35, 0.3}, kEffort{30, 15};
constexpr double kRotor = 0.02, kViscous = 0.1, kCoulomb = 0.05;
constexpr double kMotorLag = 0.004, kVelocityLag = 0.004, kEncoder = 2 * M_PI / 65536;
constexpr Pair kServoP{400, 150}, kServoD{15, 4};
constexpr double kObstacleStiffness = 2000, kObstacleDamping = 5;

struct World
{
  double obstacle = INFINITY;  // the elbow meets it above this angle
  double frozen = 0, speed_scaling = 1;
};

struct Row
{
  double time;
  Pair position, velocity, command, push;  // the last is the torque on the obstacle or the brakes
};

class Arm : public hardware_interface::SystemInterface
{
public:
  CallbackReturn on_configure(const rclcpp_lifecycle::State &) override
  {
    if (const char * folder = std::getenv("ARM_FOLDER")) {
      log_.open(std::string(folder) + "/arm.log", std::ios::binary);
      events_.open(std::string(folder) + "/arm.world", std::ios::binary);
    }
    return CallbackReturn::SUCCESS;
  }

  return_type perform_command_mode_switch(
    const std::vector<std::string> & start, const std::vector<std::string> &) override
  {
    for (const auto & name : start) {
      for (size_t j = 0; j < 2; ++j) {
        if (name == interface(j, "position") || name == interface(j, "effort")) {
          const bool servo = name == interface(j, "position");
          if (servo != servo_[j]) {  // as drivers do, so that no stale command comes back
            set_command(name, command_[j] = servo ? q_[j] : torque_[j]);
          }
          servo_[j] = servo;
        }
      }
    }
    return return_type::OK;
  }

  return_type read(const rclcpp::Time &, const rclcpp::Duration & period) override
  {
    events_.seekg(0).read(reinterpret_cast<char *>(&world_), sizeof world_);
    set_state("speed_scaling/factor", world_.speed_scaling);
    const double elapsed = std::clamp(period.seconds(), kStep, 1.0);
    const int steps = static_cast<int>(std::ceil(elapsed / kStep));
    for (int k = 0; k < steps && !braked_; ++k) {
      advance(elapsed / steps);
    }
    for (size_t j = 0; j < 2; ++j) {
      set_state(interface(j, "position"), count(j));
      set_state(interface(j, "velocity"), filtered_[j]);
      set_state(interface(j, "effort"), torque_[j]);
    }
    const std::chrono::duration<double> now = std::chrono::system_clock::now().time_since_epoch();
    const Row row{now.count(), q_, v_, command_, push_};
    log_.write(reinterpret_cast<const char *>(&row), sizeof row).flush();
    return return_type::OK;
  }

  return_type write(const rclcpp::Time &, const rclcpp::Duration &) override
  {
    for (size_t j = 0; j < 2; ++j) {
      const double command = get_command(interface(j, servo_[j] ? "position" : "effort"));
      if (std::isfinite(command)) {
        command_[j] = command;
        braked_ = false;
      }
    }
    return return_type::OK;
  }

private:
  std::string interface(size_t j, const char * kind) const
  {
    return info_.joints[j].name + "/" + kind;
  }

  double count(size_t j) const { return std::round(q_[j] / kEncoder) * kEncoder; }

  // Two uniform rods. The first angle counts up from the horizontal.
  void advance(double dt)
  {
    const auto [m1, m2] = kMass;
    const auto [l1, l2] = kLength;
    const double coupling = m2 * l1 * l2 / 2, outer = m2 * l2 * l2 / 3;
    const double M12 = outer + coupling * std::cos(q_[1]), M22 = outer + kRotor;
    const double M11 = (m1 / 3 + m2) * l1 * l1 + 2 * M12 - outer + kRotor;
    const double h = coupling * std::sin(q_[1]);
    const double g2 = kGravity * m2 * l2 / 2 * std::cos(q_[0] + q_[1]);
    const double g1 = kGravity * (m1 / 2 + m2) * l1 * std::cos(q_[0]) + g2;
    Pair net{h * v_[1] * (2 * v_[0] + v_[1]) - g1, -h * v_[0] * v_[0] - g2};
    for (size_t j = 0; j < 2; ++j) {
      const double asked =
        servo_[j] ? kServoP[j] * (command_[j] - q_[j]) - kServoD[j] * v_[j] : command_[j];
      torque_[j] += dt / kMotorLag * (std::clamp(asked, -kEffort[j], kEffort[j]) - torque_[j]);
      net[j] += torque_[j] - kViscous * v_[j] - kCoulomb * std::tanh(v_[j] / 0.01);
    }
    const double depth = q_[1] - world_.obstacle;
    const double contact = kObstacleStiffness * depth + kObstacleDamping * v_[1];
    push_ = world_.frozen ? net : Pair{0, depth > 0 ? std::max(contact, 0.0) : 0};
    net = {net[0] - push_[0], net[1] - push_[1]};
    if (world_.frozen) {
      v_ = {};
    }
    const double determinant = M11 * M22 - M12 * M12;
    v_[0] += dt * (M22 * net[0] - M12 * net[1]) / determinant;
    v_[1] += dt * (M11 * net[1] - M12 * net[0]) / determinant;
    for (size_t j = 0; j < 2; ++j) {
      const double before = count(j);
      q_[j] += dt * v_[j];
      if (std::abs(q_[j]) > kStop) {
        q_[j] = std::copysign(kStop, q_[j]);
        v_[j] = 0;
      }
      filtered_[j] += (count(j) - before - dt * filtered_[j]) / kVelocityLag;
    }
  }

  Pair q_{0.3, 0.6}, v_{}, filtered_{}, torque_{}, command_{}, push_{};
  World world_;
  std::array<bool, 2> servo_{};
  bool braked_ = true;
  std::ofstream log_;
  std::ifstream events_;
};
}  // namespace simulated_arm

PLUGINLIB_EXPORT_CLASS(simulated_arm::Arm, hardware_interface::SystemInterface)
