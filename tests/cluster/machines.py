"""A real Ray cluster whose nodes are all on this machine."""

import contextlib

import psutil

from tests.cluster.loopback import confine


class Machines:
    def __init__(self, count):
        confine()
        from ray.cluster_utils import Cluster

        self._cluster = Cluster()
        self.nodes = {}
        """The nodes, by Ray's id. The first is the head."""
        try:
            for _ in range(count):
                self.add()
        except BaseException:
            self.close()
            raise
        self.address = self._cluster.address

    def add(self):
        node = self._cluster.add_node(include_dashboard=False, include_log_monitor=False)
        self.nodes[node.node_id] = node
        return node.node_id

    def processes(self, node_id):
        """Return Ray's processes on that node, and all their descendants."""
        found = []
        for started in self.nodes[node_id].all_processes.values():
            with contextlib.suppress(psutil.NoSuchProcess):
                process = psutil.Process(started[0].process.pid)
                found += [process, *process.children(recursive=True)]
        return found

    def remove(self, node_id):
        self._cluster.remove_node(self.nodes.pop(node_id), allow_graceful=False)

    def close(self):
        import ray

        left = [process for node_id in self.nodes for process in self.processes(node_id)]
        ray.shutdown()
        self._cluster.shutdown()
        for process in left:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
