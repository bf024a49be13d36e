"""Neighbours' labels in C, against plain Python and msgspec."""

import os
import shutil
import subprocess
import sys
import sysconfig
from collections import Counter

import pytest
from msgspec.structs import astuple, replace

from bestqosd.protocol.adverts import MAX_SOURCES, LabelTable, ffi_build
from bestqosd.protocol.wire.messages import CEILING, Advert, Revision, Update, briefest
from bestqosd.routing.bestset import pack_points
from bestqosd.routing.weights import Metric, Weight
from tests.protocol.adverts.trials import packed_sets, same_tables, same_verdicts
from tests.protocol.updates import incoming
from tests.support.machine import ROOT, require_tools


def advert(label, path, delay_us=1):
    *before, destination = path.split()
    via = "".join(f"{name}\t" for name in before)
    return Advert(label, destination, via, delay_us, 1, 1, 0, 0, b"", 0, 1, 1500, False)


def filled(*adverts):
    table = LabelTable("a")
    table.configure((Metric.DELAY, Metric.COST), False)
    table.set_source(0, Weight(10, 1, 10), True)
    table.receive(0, incoming(Update(labels=list(adverts))))
    return table


def test_the_table_answers_as_the_plain_one_does():
    met = sum(map(same_tables, range(6)), Counter())
    assert len(met) == 11 and min(met.values()) > 20, met


def test_labels_are_well_formed_just_when_msgspec_finds_them_so():
    verdicts = sum(map(same_verdicts, range(4)), Counter())
    assert min(verdicts[True], verdicts[False]) > 1000


def test_both_trials_are_clean_under_asan_and_ubsan(tmp_path):
    require_tools("gcc")
    sources, module = ROOT / "bestqosd/protocol/adverts/csrc", tmp_path / "table.so"
    ffi_build.ffibuilder.emit_c_code(str(tmp_path / "table.c"))
    flags = ["-g1", "-O1", "-shared", "-fPIC", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    includes = [f"-I{sources}", f"-I{sysconfig.get_paths()['include']}"]
    subprocess.run(["gcc", "-fsyntax-only", "-Wall", "-Wextra", "-Werror", *sources.glob("*.c")], check=True)
    subprocess.run(
        ["gcc", *flags, *includes, tmp_path / "table.c", *sources.glob("*.c"), "-o", module], check=True
    )
    program = f"""
import importlib.util, runpy, sys
spec = importlib.util.spec_from_file_location("bestqosd.protocol.adverts._table", {str(module)!r})
sys.modules[spec.name] = importlib.util.module_from_spec(spec)
runpy.run_module("tests.protocol.adverts.trials", run_name="__main__")
print({str(module)!r} in open("/proc/self/maps").read(), "adverts/_table" in open("/proc/self/maps").read())
"""
    runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    settings = {"LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0", "PYTHONMALLOC": "malloc"}
    # Older ASan runtimes crash at random under the address randomisation of newer kernels.
    command = [shutil.which("setarch"), "--addr-no-randomize", sys.executable, "-c", program]
    done = subprocess.run(command, cwd=ROOT, env=os.environ | settings, capture_output=True, text=True)
    assert (done.returncode, done.stderr, done.stdout) == (0, "", "True False\n")


def test_python_hears_only_of_labels_that_it_holds_or_wants():
    table = filled(advert(16, "b d"), advert(17, "b c d", 5), advert(18, "b e"))
    assert table.equal("d", pack_points([(11, 11)], (Metric.DELAY, Metric.COST))) == ([16], True)
    [(handle, _)], [match] = table.match(["d"], b"\0", packed_sets([[(11, 11)]], 2))
    assert (handle, astuple(match)) == (16, (True, 0, [16], [], None))
    news = table.receive(0, incoming(Update(labels=[advert(17, "b c d", 6), advert(18, "b e", 2)])))
    assert astuple(news) == ([], [], [], [])
    news = table.receive(0, incoming(Update(labels=[advert(16, "b d", 2), advert(17, "b c d", 1)])))
    assert ([one.label for one in news.changed], news.noted) == ([16], ["d"])


def test_a_source_beyond_the_limit_and_points_that_lack_a_metric_are_refused():
    with pytest.raises(MemoryError):
        filled().set_source(MAX_SOURCES, Weight(), True)
    with pytest.raises(ValueError, match="lack a metric"):
        filled().equal("d", pack_points([(1,)], (Metric.DELAY,)))
    with pytest.raises(ValueError, match="lack a metric"):
        filled().match(["d"], b"\0", packed_sets([[(1,)]], 1))


def test_a_match_reads_nothing_beyond_what_it_is_given():
    words, count, stride = packed_sets([[(1, 1)]], 2)
    with pytest.raises(ValueError, match="lacks its points"):
        filled().match(["d", "e"], b"\0\0", (words, count, stride))
    with pytest.raises(ValueError, match="lacks its points"):
        filled().match(["d"], b"\0", (words, count - 1, stride))
    with pytest.raises(ValueError, match="needs a byte"):
        filled().match(["d"], b"", (words, count, stride))


@pytest.mark.parametrize("field", Advert.__struct_fields__[1:])
def test_the_briefest_form_of_any_change_gives_the_new_advert(field):
    old = advert(16, "b d")
    new = replace(
        old, **{field: getattr(Advert(16, "e", "b\tc\t", 9, 9, 9, 9, 9, b"U", 2, 9, 9000, True), field)}
    )
    table, brief = filled(old), briefest(old, new)
    assert isinstance(brief, Revision) == (field in Revision.__struct_fields__)
    table.hold(16)
    table.receive(
        0, incoming(Update(revised=[brief]) if isinstance(brief, Revision) else Update(labels=[brief]))
    )
    assert astuple(table.hold(16)) == astuple(new)


def test_a_label_that_crosses_the_ceiling_either_way_is_advertised_whole():
    low, high = advert(16, "b d", CEILING - 1), advert(16, "b d", CEILING)
    assert (briefest(low, high), briefest(high, low)) == (high, low)


def test_a_path_visits_whole_names_only():
    one = replace(advert(16, "r12"), via="New York\tr11\t")
    assert one.path == ("New York", "r11", "r12") and advert(16, "r12").path == ("r12",)
    names = ("New", "York", "New York", "r1", "11", "r11", "r12", "2")
    assert tuple(filter(one.visits, names)) == one.path
