"""The switch for shortcuts that exist only for speed.

Each shortcut has a general route with the same behaviour. Setting `TUTELA_FAST_PATHS=0` in the environment makes the
code take the general route, so that the same tests cover both. It is for testing Tutela itself.
"""

import os

enabled: bool = os.environ.get("TUTELA_FAST_PATHS") != "0"
