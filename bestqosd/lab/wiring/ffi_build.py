"""Builds the delay line."""

from pathlib import Path

from cffi import FFI

ffibuilder = FFI()
ffibuilder.cdef(
    "int delay_line_run(int count, const int *sources, const int *sinks, const int64_t *delays_ns, int stop);"
)
ffibuilder.set_source(
    "bestqosd.lab._delay_line",
    Path(__file__).with_name("delay_line.c").read_text(),
    extra_compile_args=["-O2", "-Wall", "-Wextra"],
)
