"""What `tutela work` needs to know about an instance that the app has opened itself."""

from tutela.inspection.internals.hosting import store_label, work_unless_working

__all__ = ["store_label", "work_unless_working"]
