"""The main loop of an actor's process.

The actor's hooks and handlers run on the main thread, one at a time. Only that thread uses the turn socket.
It waits while an event loop runs those that are coroutines.
"""

from __future__ import annotations

import gc
import os
import sys
from collections.abc import Coroutine
from functools import partial
from typing import Any

from tutela.actors.actor import Actor
from tutela.actors.event_loops import OwnLoop
from tutela.actors.proxy import PROXY_MESSAGES, Proxy, serve_proxy
from tutela.actors.pykka_compat import introspect_attrs
from tutela.core.codec import CodecError
from tutela.core.errors import ConfigurationError, InvalidInputError, InvalidOutputError
from tutela.core.text import summary
from tutela.exec.options import Settings
from tutela.exec.worker import output, setup
from tutela.exec.worker.channel import Channel
from tutela.exec.worker.log_forwarding import LogForwarding
from tutela.isolated import protocol
from tutela.isolated.actor_loop import ActorLoop
from tutela.isolated.rpc_client import RemoteHost
from tutela.process import coverage_data, environment, pickling
from tutela.process.buffers import Data
from tutela.process.pickling import TO_HOST, unsendable


class _ActorServer:
    """The holder of the user's actor, which answers the host's requests on the turn socket."""

    _actor: Actor
    _loop: ActorLoop
    _init_loop: OwnLoop | None = None
    """The loop on which an `async def` worker_init ran. The actor gets it, so that it can use a pool made there."""
    _defaults: Settings
    _reply_description = "the reply of an actor"

    def __init__(self, turn_descriptor: int, rpc_descriptor: int) -> None:
        self._turns = Channel(turn_descriptor)
        self._host = RemoteHost(rpc_descriptor)
        output.Streams(self._host.channel)
        self._logs = LogForwarding(self._host.channel)
        self._raised: BaseException | None = None
        self._host.forwarder.route_calls_to_host(lambda: self._defaults, self._host.listen)
        os.register_at_fork(after_in_child=self._disown)

    def serve(self) -> None:
        """Answer requests until the process is ended."""
        while True:
            self._handle(*self._turns.next_frame())

    def _handle(self, kind: int, number: int, body: Data) -> None:
        """Run one hook or handler, flush what it printed, and send its outcome."""
        raised, self._raised = self._raised, None
        try:
            if kind == protocol.START:
                value = self._start(body)
            elif kind in (protocol.TELL, protocol.ASK):
                message = _decode(body, "a message")
                handle = serve_proxy if type(message) in PROXY_MESSAGES else type(self._actor).on_receive
                value = self._loop.call(handle, self._actor, message)
            else:
                # A FAIL with no body refers to the exception that the previous request raised here.
                self._run_final_hook(
                    None if kind == protocol.STOP else protocol.unpack_error(TO_HOST, bytes(body)) if body else raised
                )
                value = None
            reply = None if kind == protocol.TELL else value
            answer = (
                protocol.VALUE,
                protocol.encode(TO_HOST, reply, "reply", self._reply_description, InvalidOutputError),
            )
        except BaseException as error:
            self._raised = error
            answer = protocol.ERROR, protocol.pack_error(TO_HOST, error)
        if not self._turns.open:  # The handler forked, and this is its child returning from it.
            os._exit(0)
        for stream in (sys.stdout, sys.stderr):
            try:
                stream.flush()
            except Exception:  # The actor may have closed or replaced the stream.
                pass
        coverage_data.save()
        self._host.flush()
        self._turns.send(answer[0], number, answer[1])

    def _start(self, body: Data) -> dict[tuple[str, ...], tuple[bool, ...]]:
        """Build and start the actor. Return a description of its attributes, for `ActorRef.proxy` in the host."""
        host_environment, self._defaults, worker_init, ref, definition, args, kwargs = TO_HOST.decode(body)
        self._host.ref, self._reply_description = ref, f"the reply of actor {ref.path!r}"
        setup.set_up_django(environment.adopt(host_environment), self._logs)
        setup.run_worker_init(worker_init, self._logs, self._await_worker_init)
        name, *source = TO_HOST.decode(definition)
        try:
            with self._logs.importing():
                actor_class = pickling.load(*source)
        except BaseException as error:
            raise ConfigurationError(
                f"the process of actor {ref.path!r} cannot load {name!r}: {summary(error)}"
            ) from error
        actor = self._actor = actor_class.__new__(actor_class)
        actor.__tutela_remote_cell__ = self._host
        self._loop = ActorLoop(
            self._host, on_loop=bool(actor_class.__tutela_traits__.async_hooks), loop=self._init_loop
        )
        self._loop.call(partial(actor.__init__, *_decode(args, "an argument"), **_decode(kwargs, "an argument")))
        self._loop.call(actor.on_start)
        return {path: tuple(kinds) for path, kinds in introspect_attrs(root=actor, proxy=Proxy(ref)).items()}

    def _await_worker_init(self, coroutine: Coroutine[Any, Any, Any]) -> Any:
        import asyncio

        self._init_loop = OwnLoop("tutela-actor-loop")
        return asyncio.run_coroutine_threadsafe(coroutine, self._init_loop.loop).result()

    def _run_final_hook(self, error: BaseException | None) -> None:
        """Call `on_stop`, or `on_failure` if there is an error, and then release what the actor holds."""
        try:
            if error is None:
                self._loop.call(self._actor.on_stop)
            else:
                self._loop.call(self._actor.on_failure, type(error), error, error.__traceback__)
        finally:
            # The process is about to be killed, so the actor's open files must be collected now to be flushed.
            vars(self._actor).clear()
            gc.collect()

    def _disown(self) -> None:
        """Give up both sockets in a forked child, so that it cannot write to the host."""
        self._turns.disown()
        self._host.channel.disown()


def _decode(body: Data, what: str) -> Any:
    try:
        return TO_HOST.decode(body)
    except CodecError as error:
        raise unsendable(InvalidInputError, what, error) from None


def serve(descriptors: list[int]) -> None:
    """Run an actor's process, given the descriptors of its turn socket and its RPC socket."""
    _ActorServer(*descriptors).serve()
