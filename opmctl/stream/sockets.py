"""The daemon's end of the protocol: two sockets on the loopback interface."""

import uuid
from collections.abc import Sequence

import zmq
import zmq.asyncio

from opmctl.common.data import Block, Event, Json
from opmctl.common.errors import InputError
from opmctl.stream import protocol

_LINGER_MS = 1000  # for the last messages to reach subscribers


class PortInUse(InputError):
    pass


class Sockets:
    def __init__(self, port: int, backlog: int) -> None:
        """A subscriber that falls `backlog` messages behind misses some. Others do not notice."""
        self.run = uuid.uuid4().hex[:12]
        self.cleaned_wanted = False
        self._n_events = 0
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._commands = zmq.asyncio.Socket(self._context, zmq.ROUTER)
        # XPUB is PUB that shows who subscribes. It never blocks, so it needs no event loop.
        self._stream = self._context.socket(zmq.XPUB)
        self._stream.xpub_verbose = 1
        self._stream.sndhwm = backlog
        try:
            for socket, address in zip(
                (self._commands, self._stream),
                protocol.addresses(protocol.LOOPBACK, port),
                strict=True,
            ):
                socket.maxmsgsize = protocol.MAX_REQUEST_BYTES
                socket.bind(address)
        except zmq.ZMQError as error:
            self.close()
            raise PortInUse(
                f"Cannot listen on ports {port} and {port + 1}: {error.strerror}. "
                "Stop the daemon that has them, or choose others with --port."
            ) from None

    async def next_request(self) -> tuple[Sequence[bytes], bytes]:
        """Where to reply, and the request."""
        *envelope, request = await self._commands.recv_multipart()
        return envelope, request

    async def reply(self, envelope: Sequence[bytes], fields: Json) -> None:
        await self._commands.send_multipart([*envelope, protocol.encode(fields)])

    def has_new_subscriber(self) -> bool:
        joined = False
        while self._stream.poll(0):
            change = self._stream.recv()
            joined |= change.startswith(b"\x01")
            if (
                change[1:] == protocol.CLEAN
            ):  # told of every subscription, but only of the last to go
                self.cleaned_wanted = change.startswith(b"\x01")
        return joined

    def publish(self, topic: bytes, fields: Json, *payload: bytes) -> None:
        self._stream.send_multipart([topic, protocol.encode({"run": self.run, **fields}), *payload])

    def publish_block(self, block: Block, topic: bytes = protocol.BLOCK) -> None:
        self.publish(topic, *protocol.pack_block(block))

    def publish_event(self, event: Event) -> None:
        self.publish(protocol.EVENT, {"number": self._n_events, "event": event.to_json()})
        self._n_events += 1

    def close(self) -> None:
        self._commands.close(_LINGER_MS)
        self._stream.close(_LINGER_MS)
        self._context.term()
