"""The compiled parts of the build; everything declarative is in pyproject.toml."""

import importlib.util
import os
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

from setuptools import Command, setup
from setuptools.command.build import build

EBPF_SOURCES = sorted(map(str, Path("dataplane").glob("*.[ch]")))
EBPF_OBJECTS = {one: f"bestqosd/forwarding/{Path(one).stem}.o" for one in EBPF_SOURCES if one.endswith(".c")}


def compile_ebpf(source: str, output: Path) -> None:
    """Zig's wheel holds clang and the Linux headers, so the machine needs neither."""
    spec = importlib.util.find_spec("ziglang")
    if spec is None or spec.origin is None:
        raise SystemExit("building the eBPF label switch needs ziglang: pip install ziglang")
    zig = Path(spec.origin).parent
    headers = zig / "lib/libc/include"
    target = "bpfel" if sys.byteorder == "little" else "bpfeb"
    # Only integer types come from asm/, so any 64-bit machine of the same byte order will do.
    machine = "x86" if sys.byteorder == "little" else "s390x"
    output.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as cache:
        subprocess.run(
            [
                *(zig / "zig", "cc", "-target", f"{target}-freestanding", "-mcpu=v2"),
                *("-O2", "-g", "-Wall", "-Wextra", "-Werror", "-fdebug-compilation-dir=."),
                *("-isystem", headers / f"{machine}-linux-any", "-isystem", headers / "any-linux-any"),
                *("-c", source, "-o", output),
            ],
            check=True,
            env=os.environ | {"ZIG_GLOBAL_CACHE_DIR": cache, "ZIG_LOCAL_CACHE_DIR": cache},
        )


class BuildSwitch(Command):
    description = "compile the eBPF programs"
    user_options = [("inplace", "i", "put the object beside the Python source")]  # noqa: RUF012
    editable_mode = False

    def initialize_options(self) -> None:
        self.build_lib = None
        self.inplace = False

    def finalize_options(self) -> None:
        self.set_undefined_options("build_ext", ("build_lib", "build_lib"))

    def run(self) -> None:
        for source, output in EBPF_OBJECTS.items():
            compile_ebpf(source, Path("." if self.editable_mode or self.inplace else self.build_lib, output))

    def get_source_files(self) -> list[str]:
        return EBPF_SOURCES

    def get_outputs(self) -> list[str]:
        return [str(Path(self.build_lib, output)) for output in EBPF_OBJECTS.values()]

    def get_output_mapping(self) -> dict[str, str]:
        return dict(zip(self.get_outputs(), EBPF_OBJECTS.values(), strict=True)) if self.editable_mode else {}


class Build(build):
    sub_commands = [*build.sub_commands, ("build_switch", None)]  # noqa: RUF012


setup(
    cffi_modules=[f"{script}:ffibuilder" for script in sorted(Path("bestqosd").rglob("ffi_build.py"))],
    cmdclass={"build": Build, "build_switch": BuildSwitch},
    # cffi keeps to the stable ABI, which a free-threaded Python lacks.
    options={"bdist_wheel": {"py_limited_api": not sysconfig.get_config_var("Py_GIL_DISABLED") and "cp311"}},
)
