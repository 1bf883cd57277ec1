"""What colcon and pip build."""

from pathlib import Path

from setuptools import find_packages, setup

ROS = [
    "ros-rclpy[fastrtps]>=7.1.6,<10",
    "ros-diagnostic-msgs",
    "ros-geometry-msgs",
    "ros-nav-msgs",
    "ros-sensor-msgs",
    "ros-std-msgs",
    "ros-std-srvs",
]


def files(folder: str, pattern: str) -> list[str]:
    """List files by paths relative to this one, as colcon demands."""
    return sorted(
        f"{folder}/{path.name}" for path in (Path(__file__).parent / folder).glob(pattern)
    )


setup(
    name="pfdeepo",
    version="0.1.0",
    description="A self-tuning LQR controller for ROS 2 that needs no model",
    license="Apache-2.0",
    python_requires=">=3.10",
    packages=find_packages(include=["pfdeepo_ros*"]),
    package_data={"pfdeepo_ros": ["py.typed"], "pfdeepo_ros.export": ["templates/*/*"]},
    data_files=[
        ("share/ament_index/resource_index/packages", ["resource/pfdeepo"]),
        ("share/pfdeepo", ["package.xml"]),
        ("share/pfdeepo/config", files("config", "*.*")),
        ("share/pfdeepo/launch", files("launch", "*.launch.py")),
    ],
    install_requires=["numpy>=1.21", "scipy>=1.8", "PyYAML>=5.3", "tqdm>=4.57"],
    extras_require={
        "ros": ROS,
        "plot": ["matplotlib>=3.5"],
        "bag": ["rosbags>=0.11"],
        "parquet": ["pyarrow>=10"],
        "mujoco": ["mujoco>=3.1"],
        "control": ["control>=0.9.2"],
        "urdf": ["pin>=2.6"],
        "test": ["pytest"],  # also what tells colcon to use pytest
    },
    entry_points={
        "console_scripts": [
            "pfdeepo = pfdeepo_ros.cli.main:main",
            "pfdeepo_controller = pfdeepo_ros.nodes.main:controller",
            "pfdeepo_plant = pfdeepo_ros.nodes.main:plant",
        ]
    },
    zip_safe=False,
)
