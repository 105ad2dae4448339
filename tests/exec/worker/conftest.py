from tests.worker_support.fixtures import *  # noqa: F403
