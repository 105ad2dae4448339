import os
import sys


def test_workers_get_the_clients_command_line_and_not_rays_thread_limit(cluster):
    seen = cluster.run(lambda: (os.environ.get("OMP_NUM_THREADS"), sys.argv))
    assert seen == (os.environ.get("OMP_NUM_THREADS"), sys.argv)
