"""The nodes work a cluster's queues, and its client only enqueues."""

from tests.cluster.queue_app import ancestors, jobs
from tutela.cluster import Cluster


def test_tasks_run_on_the_nodes(machines, store):
    with Cluster("queues", queues=[jobs], storage=store, address=machines.address, nodes=2) as cluster:
        nodes = [node for node in cluster.tree().children if node.kind == "node"]
        assert [any(each.kind == "queue" for each in node.walk()) for node in nodes] == [True, True]
        assert cluster.find("queues") is None
        for task in cluster.enqueue_many([ancestors.bind(True)] * 4):
            pids, follow_up = task.result(timeout=120)
            assert {node.pid for node in nodes} & set(pids)
            assert cluster.find_task(follow_up).result(timeout=120)[1] is None
        late = cluster.enqueue(ancestors.bind(False), delay=100)
        assert late.cancel()
        assert cluster.queue(jobs).counts()["success"] == 8
