"""What the command line needs to know about the agents and instances that an app defines."""

from __future__ import annotations

from tutela.inspection.internals.definitions import declares_jobs, has_route, route_patterns
from tutela.inspection.internals.instance import InstanceProbe
from tutela.instance import Instance

__all__ = ["declares_jobs", "has_route", "is_open", "route_patterns"]


def is_open(instance: Instance) -> bool:
    return not InstanceProbe(instance).is_closed
