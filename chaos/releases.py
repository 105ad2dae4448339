"""The two releases of the app. A host and its workers run one, which the workload's modules read as they are imported.

The second adds a field to the accounts' state, a route, a queue's action and a new version of a workflow.
"""

import os

FIRST, LATEST = 1, 2
VARIABLE = "CHAOS_RELEASE"
RELEASE = int(os.environ.get(VARIABLE, LATEST))
