"""Builds `bestqosd.protocol.adverts._table` from the C in csrc/."""

import os
import re
from pathlib import Path

from cffi import FFI

# setuptools refuses absolute paths to sources.
_SOURCES = Path(os.path.relpath(Path(__file__).parent / "csrc"))

ffibuilder = FFI()
ffibuilder.cdef(re.sub(r"(?m)^#.*$", "", (_SOURCES / "api.h").read_text()))
ffibuilder.set_source(
    "bestqosd.protocol.adverts._table",
    '#include "api.h"',
    sources=sorted(str(path) for path in _SOURCES.rglob("*.c")),
    depends=sorted(str(path) for path in _SOURCES.rglob("*.h")),
    include_dirs=[str(_SOURCES)],
    extra_compile_args=["-std=gnu11", "-O3", "-g0", "-fno-semantic-interposition"],
)
