"""Between an Update as it is sent and as it is received, and what a router keeps of it."""

import msgspec

from bestqosd.protocol.wire.messages import Advert, Incoming, Update


def incoming(update):
    return msgspec.msgpack.decode(msgspec.msgpack.encode(update), type=Incoming)


def spelled_out(received):
    """With its labels decoded."""
    return msgspec.msgpack.decode(msgspec.msgpack.encode(received), type=Update)


def heard(router, adjacency):
    """The Adverts that a router has from a neighbour."""
    received = router._offers._received
    handles = received.table.handles(adjacency.number)
    adverts = [Advert(*msgspec.structs.astuple(received.table.hold(one))) for one in handles]
    for handle in set(handles) - received._held.keys():
        received.table.let_go(handle)
    return adverts
