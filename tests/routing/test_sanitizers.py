import json
import subprocess
from pathlib import Path

from tests.support.machine import ROOT, require_tools

SOURCES = ROOT / "bestqosd" / "routing" / "csrc"


def test_vectorized_and_portable_searches_agree_and_are_clean_under_asan_and_ubsan(tmp_path):
    require_tools("gcc")
    program = tmp_path / "exercise_search"
    flags = [
        "-g1",
        "-Wall",
        "-Wextra",
        "-Werror",
        "-fsanitize=address,undefined",
        "-fno-sanitize-recover=all",
    ]
    # Older ASan runtimes crash at random under the address randomisation of newer kernels unless fixed.
    flags += ["-no-pie", f"-I{SOURCES}"]
    driver = Path(__file__).with_name("exercise_search.c")
    subprocess.run(["gcc", *flags, driver, *SOURCES.rglob("*.c"), "-o", program], check=True)
    result = subprocess.run([program], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    met = json.loads(result.stdout)
    assert met.pop("avx2") == ("avx2" in Path("/proc/cpuinfo").read_text().split())
    assert min(met.values()) >= 5, met
