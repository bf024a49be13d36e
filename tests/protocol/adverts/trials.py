"""Seeded trials that hold the C to plain Python. As a program it runs them all, for the sanitizers."""

import struct
from collections import Counter
from random import Random

import msgpack
import msgspec
from msgspec.structs import astuple, replace

from bestqosd.protocol.adverts import LABELS, LabelTable, well_formed
from bestqosd.protocol.fib import LAST_LABEL
from bestqosd.protocol.wire.messages import MAX_VIA, Advert, Incoming, Narrow, Revision, Update
from bestqosd.routing.bestset import pack_points
from bestqosd.routing.weights import Metric, Weight
from tests.protocol.adverts.plain import PlainTable
from tests.protocol.arbitrary import arbitrary, damaged
from tests.protocol.updates import incoming

ME = "m\u00e9"
_SOURCES = (0, 1, 5, 4095)
_VIAS = (
    "",
    "a\t",
    "a\tb\t",
    f"a\t{ME}\t",
    f"{ME}\tb\t",
    f"{ME}x\t",
    f"x{ME}\t",
    ME,
    "\u00e9" * (MAX_VIA - 65),
)
_VIAS += ("a" * (MAX_VIA - 64),)
_EXTRAS = (None, True, -1, -200, 2**40, 1.5, "x" * 40, "x" * 300, b"x" * 300, [1, [2, {}]], {"a": [0] * 20})
_EXTRAS += ({str(n): n for n in range(20)}, *(msgpack.ExtType(1, bytes(size)) for size in (1, 3, 16, 300)))
_BAD_TEXT = (
    b"\x80",
    b"\xc0\x80",
    b"\xe0\x80\x80",
    b"\xed\xa0\x80",
    b"\xf4\x90\x80\x80",
    b"\xe2\x82",
    b"\xf8",
)
_GOOD_TEXT = (b"\xed\x9f\xbf", b"\xf4\x8f\xbf\xbf", b"\xc2\x80" * 64, b"a" * 65, b"")


def packed_sets(sets, stride):
    words = []
    for points in sets:
        words += [len(points), *(word for point in points for word in (*point, 0)[:stride])]
    return struct.pack(f"={len(words)}Q", *words), len(words), stride


def same_tables(seed, steps=400):
    """Random calls on both tables. Returns how often each kind of answer was not empty."""
    random, met = Random(seed), Counter()
    table, plain = LabelTable(ME), PlainTable(ME)
    names = [ME, *(f"d{n}" for n in range(random.choice((2, 6, 150))))]

    def both(method, *arguments):
        return [getattr(one, method)(*arguments) for one in (table, plain)]

    def small():
        return [random.randint(0, 1) for _ in Metric]

    def label():
        return random.choice((*range(16, 40), 3000, LAST_LABEL if random.random() < 0.02 else 16))

    def advert():
        one = arbitrary(Advert, random)
        if random.random() < 0.9:
            one = Advert(16, "", "", *small(), one.policy, one.level, random.random() < 0.1, 1500, False)
        if random.random() < 0.5:
            one = replace(one, policy=b"", level=0)
        number = label()
        destination = random.choice((names[number % len(names)],) * 3 + (random.choice(names),))
        via = random.choice(_VIAS[: random.choice((3, 3, 8, 10))])
        rest = {"rank": int(one.rank), "retired": random.random() < 0.1}
        return replace(one, label=number, destination=destination, via=via, **rest)

    def receive():
        update = Update(
            labels=[advert() for _ in range(random.choice((0, 3, 70)))],
            narrow=[Narrow(label(), 1100) for _ in range(random.choice((0, 0, 5)))],
            revised=[
                Revision(label(), *small(), random.randint(0, 1), random.random() < 0.2)
                for _ in range(random.choice((0, 40)))
            ],
        )
        news, (gone, changed, unused, noted) = (
            table.receive(source, incoming(update)),
            plain.receive(source, update),
        )
        assert (news.gone, news.unused, sorted(news.noted)) == (gone, unused, sorted(noted))
        assert sorted(map(astuple, news.changed)) == list(map(astuple, changed))
        assert table.records_read == len(update.labels) + len(update.revised)
        met.update(gone=bool(gone), changed=bool(changed), unused=bool(unused), noted=bool(noted))

    def some_points(destination):
        offered = [plain.point(one) for one in plain.usable(destination)]
        points = random.sample(offered, min(len(offered), random.randint(0, 4)))
        points += [tuple(small()[: len(plain.metrics)])] * (random.random() < 0.3)
        packed = pack_points(points, plain.metrics)
        in_order = list(struct.iter_unpack(f"={packed[2]}Q", packed[0]))
        assert sorted(in_order) == sorted(set(points))
        return packed, in_order

    def equal():
        packed, points = some_points(destination)
        found = table.equal(destination, packed)
        assert found == plain.equal(destination, points)
        met["one each" if found[1] else "ties or none"] += bool(points)

    def match():
        some = random.choices(names, k=random.randint(0, 3))
        afresh, sets = bytes(random.random() < 0.2 for _ in some), [some_points(one)[1] for one in some]
        if some and random.random() < 0.5:  # A second look soon after finds more that has stayed.
            some, afresh = [*some, some[0]], afresh + b"\0"
            sets.append([point for point in sets[0] if random.random() < 0.8])
        held, matches = table.match(
            some, afresh, packed_sets(sets, len(plain.metrics) + random.randint(0, 1))
        )
        expected = list(map(plain.match, some, afresh, sets))
        assert [(handle, astuple(one)) for handle, one in held] == [
            (handle, astuple(one)) for adverts, _ in expected for handle, one in adverts
        ]
        assert list(map(astuple, matches)) == [one for _, one in expected]
        for one in matches:
            stayed = len(one.order or ()) > len(one.joined)
            met.update(joined=bool(one.joined), left=bool(one.left), stayed=stayed, steady=bool(one.steady))

    def hold():
        for handle in random.sample(handles, min(len(handles), 8)):
            assert astuple(table.hold(handle)) == astuple(plain.hold(handle))

    def configure():
        both("configure", random.sample(list(Metric), random.randint(1, 5)), random.random() < 0.2)

    configure()
    for source in _SOURCES:
        both("set_source", source, Weight(*small()), True, True)
    for _ in range(steps):
        source, destination = random.choice(_SOURCES), random.choice(names)
        handles = plain.handles(source)
        handle = random.choice([*handles, source * LABELS + 5000])
        calls = [("let_go", handle), ("discard", handle), ("discard_idle", source), ("watch", destination)]
        calls.append(("set_source", source, Weight(*small()), random.random() < 0.8, random.random() < 0.7))
        step = random.choice((*[receive, match] * 8, *[equal] * 4, hold, hold, configure, *calls))
        step() if callable(step) else both(*step)
        assert sorted(table.usable(destination)) == plain.usable(destination)
        unbeaten = plain.unbeaten(destination)
        assert sorted(table.unbeaten(destination)) == unbeaten
        met["beaten"] += unbeaten != plain.usable(destination)
        if step is receive or not callable(step):
            for question in ("count", "handles", "destinations"):
                ours, theirs = both(question, source)
                assert ours == theirs
    return met


def same_verdicts(seed, count=1500):
    """The C must take for well formed just what msgspec does. Returns how often each verdict came."""
    random, verdicts = Random(seed), Counter()
    table = LabelTable(ME)
    table.configure([Metric.DELAY], False)
    table.set_source(0, Weight(), True)
    for _ in range(count):
        field, kind = random.choice((("labels", Advert), ("narrow", Narrow), ("revised", Revision)))
        records = [_respelt(astuple(arbitrary(kind, random)), random) for _ in range(random.randint(1, 2))]
        data = b"\x81" + msgpack.packb(field) + _array(records, random)
        data = damaged(data, random) if random.random() < 0.3 else data
        update = _decoded(data, Incoming)
        verdict = update is not None and well_formed(update)
        assert verdict == (_decoded(data, Update) is not None), data
        verdicts[verdict] += update is not None
        if verdict:
            table.receive(0, update)
            for handle in table.handles(0)[:3]:
                table.hold(handle)
    return verdicts


def _decoded(data, kind):
    """As in the stream, msgpack first makes sure that no length is only claimed."""
    unpacker = msgpack.Unpacker(read_size=len(data))
    unpacker.feed(data)
    try:
        unpacker.skip()
        return msgspec.msgpack.decode(data, type=kind)
    except (ValueError, RecursionError, msgspec.DecodeError, msgpack.UnpackException):
        return None


def _array(items, random):
    heads = [b"\xdc" + len(items).to_bytes(2), b"\xdd" + len(items).to_bytes(4)]
    return random.choice(heads + [bytes([0x90 + len(items) % 16])] * (len(items) < 16)) + b"".join(items)


def _respelt(values, random):
    """In longer forms than it needs, and now and then with a value that is nearly right, or more or fewer."""
    items = [_spelling(value, random) for value in values]
    at, change = random.randrange(len(items)), random.randrange(8)
    if change == 0:
        items += [msgpack.packb(random.choice(_EXTRAS)) for _ in range(3)]
    elif change == 1:
        items[at] = msgpack.packb(random.choice(_EXTRAS))
    elif change == 2 and isinstance(values[at], int):
        items[at] = msgpack.packb(values[at] + random.choice((-1, 1)))
    elif change == 3 and len(items) > 8:
        text = random.choice(_BAD_TEXT + _GOOD_TEXT)
        items[random.choice((1, 2))] = b"\xd9" + bytes([len(text)]) + text
    elif change == 4 and len(items) > 8:
        items[8] = msgpack.packb(bytes(random.choice((32, 33))))
    elif change == 5 and random.random() < 0.3:
        items.pop()
    return _array(items, random)


def _spelling(value, random):
    size = random.choice((1, 2, 4, 8))
    if type(value) is int and value < 2 ** (8 * size - 1):
        return bytes([random.choice((0xCC, 0xD0)) + size.bit_length() - 1]) + value.to_bytes(size)
    if isinstance(value, str | bytes) and size < 8:
        first, raw = (0xD9, value.encode()) if isinstance(value, str) else (0xC4, value)
        return bytes([first + size.bit_length() - 1]) + len(raw).to_bytes(size) + raw
    return msgpack.packb(value)


if __name__ == "__main__":
    for number in range(100, 103):
        same_tables(number, 200)
        same_verdicts(number, 500)
