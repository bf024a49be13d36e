"""The control socket and its commands. They read the router only through its snapshot."""
