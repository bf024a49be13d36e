import codecs
import os
import re

import pytest

from bestqosd.config import includes, load_config, load_rules
from bestqosd.errors import BestqosError

HEAD = '[router]\nid = "a"\nauthentication = "none"\n'


def klass(name):
    return f'[[class]]\nname = "{name}"\nmatch = "UDP"\n'


def written(directory, files):
    """Returns the first."""
    for name, text in files.items():
        (directory / name).parent.mkdir(parents=True, exist_ok=True)
        (directory / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return directory / next(iter(files))


def test_a_files_own_content_comes_first_and_then_its_includes_in_name_order(tmp_path):
    main = written(
        tmp_path / "odd [dir]*",
        {
            "main.toml": f'include = ["conf.d/*.toml", "last.toml"]\n{HEAD}'
            f"[interface.wg0]\ncost = 7\n{klass('own')}",
            "conf.d/20.toml": f'[interface."w*"]\n[interface.wg0]\ndelay = "3ms"\n{klass("twenty")}',
            "conf.d/10.toml": f'include = "../more/x.toml"\n[interface."wg*"]\n{klass("ten")}',
            "more/x.toml": codecs.BOM_UTF16_LE
            + f'[router]\r\nstate = "here"\r\n{klass("x")}'.encode("utf-16-le"),
            "last.toml": f'include = ["more/x.toml"]\n{klass("last")}',
            **dict.fromkeys(("conf.d/.#10.toml", "conf.d/10.toml~", "conf.d/10.toml.dpkg-old"), "not TOML"),
        },
    )
    config = load_config(main)
    assert [one.name for one in config.settings.classes] == ["own", "ten", "x", "twenty", "last", "default"]
    assert list(load_rules(main).class_rules) == ["own", "ten", "x", "twenty", "last"]
    assert (config.settings.link("wg0").cost, config.settings.link("wg0").delay_us) == (7, 3000)
    assert config.settings.sections.patterns == ("wg*", "w*")
    assert config.state.resolve() == main.parent / "more/here"


def test_a_pattern_may_match_nothing(tmp_path):
    (tmp_path / "conf.d").mkdir()
    assert (
        load_config(written(tmp_path, {"main.toml": f'include = "conf.d/*.toml"\n{HEAD}'})).settings.id == "a"
    )


@pytest.mark.parametrize(
    ("include", "part", "expected"),
    [
        ('["part.toml",\n"gone.toml"]', "", "main.toml:2: include: gone.toml: No such file"),
        ('"conf.e/*.toml"', "", "main.toml:1: include: conf.e: No such file"),
        ('"d"', "", 'main.toml:1: include: d is not a regular file; write "d/*.toml"'),
        ('"pipe"', "", "main.toml:1: include: pipe is not a regular file"),
        ('""', "", "main.toml:1: include: is empty"),
        ('"a\\u0000b"', "", "main.toml:1: include: holds a control character"),
        ("5", "", "main.toml:1: include: must be a list of quoted values"),
        ('"*.toml"', "", "main.toml:1: include: this makes a loop: main.toml includes main.toml"),
        (
            '"part.toml"',
            '\ninclude = "d/link"',
            "part.toml:2: include: ... main.toml includes part.toml includes main",
        ),
        ('"part.toml"', '\ninclude = "gone"', "part.toml:2: include: gone: No such file"),
        ('"part.toml"', "\n[router\n", "part.toml:2: not valid TOML"),
        ('"part.toml"', '\n[router]\nid = "b"', "part.toml:3: router.id: is already set at main.toml:3"),
        (
            '"part.toml"',
            "[interface.e]\n\ncost = 2",
            "part.toml:3: interface.e.cost: is already set at main.toml:6",
        ),
        ('"part.toml"', "router = 5", "part.toml:1: router: is already set at main.toml:2"),
        ('"part.toml"', '[router]\nhelo = "1s"', "part.toml:2: router.helo: unknown key"),
        (
            '"part.toml"',
            '[interface.e]\nneighbors = ["::2",\n"x"]',
            "part.toml:3: interface.e.neighbors: 'x' is",
        ),
        ('"part.toml"', '\n\n[interface."w[*"]', "part.toml:3: interface.w[*: its brackets"),
        ('"part.toml"', klass("b") + klass("c") + "x = 1", "part.toml:7: class.x: unknown key"),
        ('"part.toml"', klass("own"), "part.toml:2: class.name: another class is named 'own'"),
        ('"part.toml"', "[nonsense]", "part.toml:1: nonsense: unknown section"),
    ],
    ids=range(20),
)
def test_a_mistake_is_named_with_the_file_and_line_that_hold_it(tmp_path, include, part, expected):
    main = f"include = {include}\n{HEAD}[interface.e]\ncost = 1\n{klass('own')}"
    path = written(tmp_path, {"main.toml": main, "part.toml": part, "d/other": ""})
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "d/link").symlink_to(path)
    with pytest.raises(BestqosError) as caught:
        load_config(path)
    message = str(caught.value).replace(f"{tmp_path}/", "")
    assert re.match(".*".join(map(re.escape, expected.split(" ... "))), message), message


@pytest.mark.parametrize(
    ("limit", "value", "cause"),
    [
        ("MAX_DEPTH", 3, "nested 3 deep"),
        ("MAX_FILES", 3, "limit is 3 files"),
        ("MAX_TOTAL_BYTES", 99, "together"),
    ],
)
def test_includes_past_a_limit_are_refused(tmp_path, monkeypatch, limit, value, cause):
    path = written(tmp_path, {f"{n}": f'include = "{n + 1}"\n' for n in range(5)} | {"5": HEAD})
    load_config(path)
    monkeypatch.setattr(includes, limit, value)
    with pytest.raises(BestqosError, match=f":1: include: .*{cause}"):
        load_config(path)
