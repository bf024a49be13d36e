"""The daemon: asyncio around one `protocol.Router`.

Sockets and kernel events are fed to the router as they come. One task, the driver, then has it think,
writes the result to the kernel and sends its datagrams, in that order. Nothing here decides a route, and
nothing here is on the path of a packet.
"""
