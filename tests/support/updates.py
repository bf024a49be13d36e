"""Between an Update as it is sent and as it is received."""

import msgspec

from bestqosd.protocol.wire.messages import Incoming, Update


def incoming(update):
    return msgspec.msgpack.decode(msgspec.msgpack.encode(update), type=Incoming)


def spelled_out(received):
    """With its labels decoded."""
    return msgspec.msgpack.decode(msgspec.msgpack.encode(received), type=Update)
