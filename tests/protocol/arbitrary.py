"""Seeded nonsense: messages that fit the schema and mean nothing, and damaged bytes."""

from functools import cache

from msgspec import inspect

_NAMES = ("a", "b", "c", "d", "x", "\u00e9" * 32, "<b>\n")
_PREFIXES = ("10.0.0.0/24", "10.0.1.0/24", "10.0.0.0/8", "0.0.0.0/0", "::/0", "10.0.0.1/8", "fe80::/64", "")
_type_info = cache(inspect.type_info)


def arbitrary(kind, random, numbers=()):
    """`numbers` are worth trying where they fit, such as the lives and labels that are really in use."""
    return _value(_type_info(kind), random, numbers)


def _value(info, random, numbers):
    match info:
        case inspect.StructType():
            fields = [field for field in info.fields if field.required or random.random() < 0.6]
            return info.cls(**{field.name: _value(field.type, random, numbers) for field in fields})
        case inspect.IntType():
            low, high = info.ge, info.le if info.lt is None else info.lt - 1
            fitting = [number for number in numbers if low <= number <= high]
            return random.choice(
                (low, low + 1, high, max(low, high // 2 - 1), *[random.choice(fitting or [low])] * 6)
            )
        case inspect.StrType():
            return random.choice(_PREFIXES if info.max_length == 49 else _NAMES)
        case inspect.BytesType():
            return random.randbytes(random.choice((0, 0, 0, 1, 3, 6, 32)))
        case inspect.BoolType():
            return random.random() < 0.6
        case inspect.UnionType():
            return _value(random.choice(info.types), random, numbers)
        case inspect.TupleType():
            return tuple(_value(item, random, numbers) for item in info.item_types)
        case inspect.VarTupleType() | inspect.ListType():
            count = random.randint(info.min_length or 0, 3)
            items = [_value(info.item_type, random, numbers) for _ in range(count)]
            return items if isinstance(info, inspect.ListType) else tuple(items)
    assert isinstance(info, inspect.NoneType), info
    return None


def damaged(data, random):
    data = bytearray(data)
    for _ in range(random.randint(1, 3)):
        at = random.randrange(len(data) + 1)
        filler = random.choice(
            (random.randbytes(1), b"", b"\xdd\xff\xff\xff\xff", b"\x91" * 1100, b"\xc7\x01")
        )
        data[at : at + random.choice((0, 1, 1, 4, len(data)))] = filler
    return bytes(data)
