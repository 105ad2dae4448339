"""Runs uvicorn on its own thread, so that the main thread keeps the OS signals. Any thread may call `stop`."""

from __future__ import annotations

import socket
import threading

import uvicorn
from fastapi import FastAPI

_SHUTDOWN_TIMEOUT = 6
"""Seconds that requests get to finish after `stop`. It outlasts the instance's close, which answers them all."""


class Server(threading.Thread):
    """The thread that serves an app on a listening socket."""

    def __init__(self, app: FastAPI, listener: socket.socket) -> None:
        super().__init__(name="tutela-web", daemon=True)
        self._app = app
        self._listener = listener
        self._uvicorn = uvicorn.Server(
            uvicorn.Config(
                app,
                log_config=None,
                access_log=False,
                lifespan="off",
                ws="none",
                server_header=False,
                timeout_graceful_shutdown=_SHUTDOWN_TIMEOUT,
            )
        )

    def run(self) -> None:
        self._uvicorn.run([self._listener])

    def stop(self) -> None:
        """Take no more requests. The thread ends once those under way are answered."""
        self._app.state.streams.end_all()
        self._uvicorn.should_exit = True
