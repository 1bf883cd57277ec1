"""`python -m pfdeepo_ros.cli`."""

import sys

from pfdeepo_ros.cli.main import main

sys.exit(main())
