"""Calls a command's entry point once for each list of arguments on standard input."""

import io
import json
import sys
from contextlib import redirect_stderr, redirect_stdout
from importlib.metadata import distribution

program = sys.argv[1]
main = distribution("bestqosd").entry_points[program].load()
outcomes = []
for arguments in json.load(sys.stdin):
    sys.argv = [program, *arguments]
    with redirect_stdout(io.StringIO()) as stdout, redirect_stderr(io.StringIO()) as stderr:
        try:
            status = main() or 0
        except SystemExit as ending:
            status = ending.code or 0
        if isinstance(status, str):
            print(status, file=sys.stderr)
            status = 1
    outcomes.append((status, stdout.getvalue(), stderr.getvalue()))
print(json.dumps(outcomes))
