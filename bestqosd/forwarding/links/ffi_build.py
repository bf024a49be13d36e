"""Builds the detector."""

from pathlib import Path

from cffi import FFI

ffibuilder = FFI()
ffibuilder.cdef("""
    #define LINK_NUMBERS ...
    struct reading {
        int answered, silent, queued;
        uint32_t silences, sent, lost, sent_bytes, repaired;
    };
    struct detector *detector_new(void *states, int packets, int notifications, int nudge, int news);
    void detector_free(struct detector *);
    void detector_set(struct detector *, int far, int stopping);
    void detector_watch(
        struct detector *, int link, int ifindex, uint32_t cookie, int64_t detect_ns, int no_carrier);
    struct reading detector_read(struct detector *, int link);
    void detector_run(struct detector *);
""")
ffibuilder.set_source(
    "bestqosd.forwarding.links._detector",
    Path(__file__).with_name("detector.c").read_text(),
    include_dirs=[str(Path(__file__).parents[3] / "dataplane")],
    extra_compile_args=["-O2", "-Wall", "-Wextra"],
)
