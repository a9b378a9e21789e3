"""`python -m pncbf_gym` is `pncbf-gym`."""

import sys

from pncbf_gym.cli import main

sys.exit(main())
