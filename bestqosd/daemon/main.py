"""The `bestqosd` command."""

import argparse
import gc
import os
import sys
from importlib import import_module
from importlib.util import find_spec, module_from_spec

from bestqosd import __version__
from bestqosd.daemon.logs import set_up_logging
from bestqosd.errors import BestqosError


def _prepare_interpreter() -> None:
    """Before the imports, which are most of what a start costs."""
    # A full collection holds the interpreter, and so the heartbeat too; make them rare and small.
    gc.set_threshold(20_000, 20, 50)
    # pyroute2's __init__ loads 8 MB that the daemon never uses. Its message classes work without it.
    if spec := find_spec("pyroute2"):
        sys.modules.setdefault(spec.name, module_from_spec(spec))
    # asyncio loads TLS unless it is missing, and the daemon speaks none. The metrics' library needs it later.
    if "ssl" not in sys.modules:
        sys.modules["ssl"] = None  # type: ignore[assignment]
        import_module("asyncio")
        del sys.modules["ssl"]


def grammar() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bestqosd",
        description="Route traffic classes over the best set of paths, with MPLS labels.",
        epilog="SIGHUP reloads the file. SIGTERM stops and removes all forwarding state. "
        "SIGUSR1 stops and leaves the kernel forwarding for the next process.",
    )
    parser.add_argument("-c", "--config", required=True, metavar="FILE", help="the TOML configuration")
    parser.add_argument("--check", action="store_true", help="check the file, change nothing and exit")
    parser.add_argument("--version", action="version", version=f"bestqosd {__version__}")
    return parser


def main() -> None:
    arguments = grammar().parse_args()
    _prepare_interpreter()
    import asyncio

    from bestqosd.config import load_config
    from bestqosd.daemon.service import run

    try:
        config = load_config(arguments.config)
        if arguments.check:
            for warning in config.warnings:
                print(f"bestqosd: warning: {warning}", file=sys.stderr)
            print(f"{arguments.config}: ok")
            return
        set_up_logging(config.log_level)
        if asyncio.run(run(config)):
            os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])
    except BestqosError as error:
        sys.exit(f"bestqosd: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
