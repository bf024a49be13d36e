"""What routers say to each other, and how it is written as bytes."""

from bestqosd.protocol.wire.datagrams import GROUP, PORT, SEGMENT, Datagram, Dropped, seal, unseal

__all__ = ["GROUP", "PORT", "SEGMENT", "Datagram", "Dropped", "seal", "unseal"]
