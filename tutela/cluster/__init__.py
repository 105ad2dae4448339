"""The same agents and workflows on many machines. It needs the extra `cluster`."""

from tutela.cluster.client import Cluster

__all__ = ["Cluster"]
