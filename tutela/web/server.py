"""uvicorn on a thread of its own, which leaves the signals to the main thread. Any thread may call `stop`."""

from __future__ import annotations

import socket
import threading

import uvicorn
from fastapi import FastAPI

_LAST_ANSWERS = 6
"""Seconds that requests get after `stop`. It is longer than a command's close, which answers them all."""


class Server(threading.Thread):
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
                timeout_graceful_shutdown=_LAST_ANSWERS,
            )
        )

    def run(self) -> None:
        self._uvicorn.run([self._listener])

    def stop(self) -> None:
        """Take no more requests. The thread ends once those under way are answered."""
        self._app.state.streams.end_all()
        self._uvicorn.should_exit = True
