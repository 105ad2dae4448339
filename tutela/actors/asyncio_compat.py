"""The one private name of asyncio that the actors use, with a fallback."""

import sys


def on_event_loop() -> bool:
    """Return whether an event loop is running on this thread, which must then not block."""
    asyncio = sys.modules.get("asyncio")  # importing it would add 20 ms to every start
    if asyncio is None:
        return False
    try:
        # The public function raises when there is no loop, which is the usual case and costs far more.
        return asyncio._get_running_loop() is not None  # noqa: SLF001
    except AttributeError:
        pass
    try:
        asyncio.get_running_loop()
    except (RuntimeError, AttributeError):  # no loop runs, or another thread is still importing asyncio
        return False
    return True
