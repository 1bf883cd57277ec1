cmake_minimum_required(VERSION 3.16)
project(simulated_arm LANGUAGES CXX)

find_package(ament_cmake REQUIRED)
find_package(hardware_interface REQUIRED)
find_package(pluginlib REQUIRED)

add_library(simulated_arm SHARED arm.cpp)
target_compile_features(simulated_arm PRIVATE cxx_std_17)
target_link_libraries(simulated_arm hardware_interface::hardware_interface pluginlib::pluginlib)
pluginlib_export_plugin_description_file(hardware_interface plugin.xml)
install(TARGETS simulated_arm DESTINATION lib)
ament_package()
