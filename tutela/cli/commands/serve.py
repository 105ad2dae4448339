"""`tutela serve`: run an app's agents, with the HTTP API and the dashboard."""

from __future__ import annotations

import contextlib
import importlib.util
import inspect
import ipaddress
import secrets
import socket
import time
from typing import Annotated
from urllib.parse import quote

import typer

from tutela.cli.interrupts import CLOSE_TIMEOUT, CLOSING, POLL_INTERVAL, Interrupts
from tutela.cli.loader import App, load_app
from tutela.cli.options import AppName
from tutela.cli.render.output import FAILED, Output, print_error
from tutela.cli.stores import ClusterAddress, InstanceName, Storage, instance_name, open_instance
from tutela.core.errors import ConfigurationError
from tutela.exec.failures import guarded
from tutela.instance import Instance

EXAMPLE = "Example: tutela serve shop.py --storage shop.db"
DEFAULT_PORT = 8000

Token = Annotated[
    str | None,
    typer.Option("--token", envvar="TUTELA_TOKEN", metavar="TEXT", help="The API's token. Prefer the variable."),
]

_EXTRA = ("fastapi", "prometheus_client", "uvicorn")


def serve(
    app: AppName,
    host: Annotated[str, typer.Option(metavar="ADDRESS", help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes any free one.")] = DEFAULT_PORT,
    token: Token = None,
    storage: Storage = None,
    instance: InstanceName = None,
    cluster: ClusterAddress = None,
    max_body: Annotated[int, typer.Option(min=1, metavar="BYTES", help="The largest request body.")] = 2**20,
) -> None:
    """Run an app's agents and workflows, with the HTTP API and the dashboard, until Ctrl-C.

    Without a token it makes one, and prints it in the address to open. If the app has a function on_serve(instance),
    that is called first.
    """
    if not all(map(importlib.util.find_spec, _EXTRA)):
        raise ConfigurationError("serving needs the extra 'web'; in a clone of Tutela: python -m pip install '.[web]'")
    from tutela.web import create_app
    from tutela.web.server import Server

    output, interrupts, made_token = Output(as_json=False), Interrupts(), secrets.token_urlsafe(24)
    with _listen(host, port) as listener:
        loaded = load_app(app)
        name = instance_name(storage, instance) if storage or instance else loaded.module.__name__.rpartition(".")[2]
        with interrupts, open_instance(name, loaded.definitions, storage, cluster) as opened:
            server = Server(create_app(opened, made_token if token is None else token, max_body=max_body), listener)
            _start(loaded, opened)
            server.start()
            _announce(output, name, listener, made_token if token is None else None)
            while server.is_alive() and not interrupts.exit_code:
                time.sleep(POLL_INTERVAL)
            print_error(CLOSING)
            stop_by = time.monotonic() + CLOSE_TIMEOUT
            server.stop()
            server.join(CLOSE_TIMEOUT / 2)
            opened.close(max(0, stop_by - time.monotonic()))  # This answers the requests that are still waiting.
            server.join(CLOSE_TIMEOUT)
    raise typer.Exit(interrupts.exit_code or FAILED)


def _listen(host: str, port: int) -> socket.socket:
    try:
        family, kind, protocol, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        with contextlib.ExitStack() as on_failure:
            # With the protocol named, asyncio turns off Nagle's algorithm, which would add 40 ms to each answer.
            listener = on_failure.enter_context(socket.socket(family, kind, protocol))
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listener.bind(address)
            listener.listen(2048)
            on_failure.pop_all()
    except (OSError, UnicodeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ConfigurationError(f"cannot listen on {host!r}, port {port}: {reason}; see --host and --port") from None
    return listener


def _start(app: App, instance: Instance) -> None:
    """Call the app's `on_serve`, if it has one, and start its scheduled agents."""
    if inspect.iscoroutinefunction(on_serve := getattr(app.module, "on_serve", None)):
        raise ConfigurationError("the app's on_serve must be a plain function, not `async def`")
    if callable(on_serve):
        guarded("the app's on_serve", on_serve, instance)
    app.start_scheduled(instance)


def _announce(output: Output, name: str, listener: socket.socket, made_token: str | None) -> None:
    """Print the address to open. The user's own token is left out, since it outlives this process and may be logged."""
    bound, port = listener.getsockname()[:2]
    address = ipaddress.ip_address(bound)
    host = "localhost" if address.is_unspecified else f"[{address}]" if address.version == 6 else address
    url = f"http://{host}:{port}/" + ("" if made_token is None else f"#token={quote(made_token)}")
    if not address.is_loopback:
        print_error("other machines can reach this address, and plain HTTP does not hide the token; put TLS in front")
    output.line("Serving ", (name, "bold"), " until Ctrl-C.")
    output.line("  In a browser:   ", (url, "cyan"))
    output.line("  In a terminal:  ", f"tutela top '{url}'")
    output.flush()
