"""What routers say to each other, and how it is written as bytes."""

from bestqosd.protocol.wire.datagrams import (
    GROUP,
    GROUPS,
    MAX_PADDED,
    SEGMENT,
    Datagram,
    Dropped,
    fitted,
    seal,
    unseal,
)

__all__ = ["GROUP", "GROUPS", "MAX_PADDED", "SEGMENT", "Datagram", "Dropped", "fitted", "seal", "unseal"]
