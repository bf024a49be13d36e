"""Builds the wait for a load."""

from pathlib import Path

from cffi import FFI

ffibuilder = FFI()
ffibuilder.cdef("""
    struct counter {
        int ifindex;
        double idle_bytes_per_s;
        uint64_t sent_bytes, latest;
    };
    int wait_for_load(
        int netlink, int stop, struct counter *counters, int count, int interval_ms, double *sampled_at);
""")
ffibuilder.set_source(
    "bestqosd.daemon.load_alarm._waiting",
    Path(__file__).with_name("waiting.c").read_text(),
    extra_compile_args=["-O2", "-Wall", "-Wextra"],
)
