"""The host's side of the workers. Nothing in this folder runs in a worker.

`pool.py` has the thread and the queues' entry points. `monitor.py` has what is common to all workers, including
`WorkerMonitor.kill`, the one place where a worker is killed. `sync_monitor.py` and `async_monitor.py` add the rest.
"""
