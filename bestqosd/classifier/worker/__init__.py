"""The unprivileged process that runs Scapy, and the daemon's end of it (`supervisor`, `checking`)."""
