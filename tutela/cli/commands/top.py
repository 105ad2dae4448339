"""`tutela top`: watch the live tree of a served instance. It does not need the `web` extra."""

from __future__ import annotations

import contextlib
import enum
import http.client
import json
import re
import sys
import time
from typing import Annotated, Any
from urllib.parse import parse_qs, urlencode, urlsplit

import typer
from rich.console import Console
from rich.live import Live

from tutela.cli.commands.serve import DEFAULT_PORT, Token
from tutela.cli.interrupts import POLL_INTERVAL, Interrupts
from tutela.cli.options import AsJson
from tutela.cli.render import top_screen
from tutela.cli.render.output import Output
from tutela.core.errors import ConfigurationError

EXAMPLE = "Example: tutela top 'http://127.0.0.1:8000/#token=...'"

_REQUEST_TIMEOUT = 10


class Order(enum.StrEnum):
    START = "start"
    MAILBOX = "mailbox"
    RESTARTS = "restarts"


def top(
    url: Annotated[
        str, typer.Argument(metavar="URL", envvar="TUTELA_URL", help="The address that 'tutela serve' printed.")
    ] = f"http://127.0.0.1:{DEFAULT_PORT}/",
    token: Token = None,
    path: Annotated[str, typer.Option("--path", metavar="PATH", help="Show only this part of the tree.")] = "",
    order: Annotated[Order, typer.Option(help="Which children of a node come first.")] = Order.MAILBOX,
    limit: Annotated[int, typer.Option(min=1, max=500, help="The most children to show for each node.")] = 20,
    interval: Annotated[float, typer.Option(min=0.1, metavar="SECONDS", help="Time between refreshes.")] = 1,
    once: Annotated[
        bool, typer.Option("--once", help="Print the tree once, as it does when not on a terminal.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Watch the tree of a served instance: mailboxes, restarts, tasks, CPU and memory."""
    output, client = Output(as_json=as_json), _ApiClient(url, token)

    def poll() -> dict[str, Any]:
        overview = client.get("overview", since=0)
        tree = client.get("tree", path=path, order=order.value, limit=limit)
        return {"overview": {**overview, "samples": overview["samples"][-1:]}, "tree": tree}

    snapshot = poll()
    console = Console(markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else 120)
    if as_json:
        output.json(snapshot)
        output.flush()
    elif once or not sys.stdout.isatty():
        console.print(top_screen.screen(snapshot, encoding=console.encoding))
    else:
        with Interrupts() as interrupts, Live(console=console, screen=True, auto_refresh=False) as live:
            warning = ""
            while not interrupts.exit_code:
                live.update(
                    top_screen.screen(snapshot, console.height, warning, encoding=console.encoding), refresh=True
                )
                poll_at = time.monotonic() + interval
                while time.monotonic() < poll_at:
                    if interrupts.exit_code:
                        return
                    time.sleep(POLL_INTERVAL)
                try:
                    snapshot, warning = poll(), ""
                except ConfigurationError as error:  # The server may be restarting, so keep the last snapshot up.
                    warning = error.message


class _ApiClient:
    """Reads the HTTP API. It follows no redirect and uses no proxy, so the token goes only to the given address."""

    def __init__(self, url: str, token: str | None) -> None:
        try:
            self._url = parts = urlsplit(url if "://" in url else f"http://{url}")
            is_valid = (
                parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and "@" not in parts.netloc
            )
        except ValueError:
            is_valid = False
        if not is_valid:
            raise ConfigurationError(f"the address must look like http://127.0.0.1:{DEFAULT_PORT}/")
        self._token = parse_qs(parts.fragment).get("token", [token or ""])[0]
        self._label = f"{parts.scheme}://{parts.netloc}{parts.path}"
        if not re.fullmatch("[!-~]+", self._token):
            raise ConfigurationError("give the whole address that 'tutela serve' printed, or set TUTELA_TOKEN")

    def get(self, route: str, **params: object) -> Any:
        """Return a route's JSON answer, or raise ConfigurationError saying why there is none."""
        url = self._url
        connect = http.client.HTTPSConnection if url.scheme == "https" else http.client.HTTPConnection
        try:
            with contextlib.closing(connect(url.netloc, timeout=_REQUEST_TIMEOUT)) as connection:
                target = f"{url.path.rstrip('/')}/{route}?{urlencode(params)}"
                connection.request("GET", target, headers={"Authorization": f"Bearer {self._token}"})
                response = connection.getresponse()
                body = response.read()
        except (OSError, http.client.HTTPException, UnicodeError) as error:
            reason = getattr(error, "strerror", None) or error
            raise ConfigurationError(f"nothing answers at {self._label} ({reason}); is 'tutela serve' up?") from None
        with contextlib.suppress(ValueError, LookupError, TypeError):
            answer = json.loads(body)
            if response.status == 200 and {"samples", "children"} & set(answer):
                return answer
            if response.getheader("content-type") == "application/problem+json":
                raise ConfigurationError(f"{self._label} answered: {answer['detail']}")
        raise ConfigurationError(f"{self._label} is not a served instance; it answered with status {response.status}")
