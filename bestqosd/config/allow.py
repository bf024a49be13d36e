"""An interface's `allow` expression."""

import difflib
from collections.abc import Mapping

from bestqosd.config.document import Table
from bestqosd.errors import BestqosError
from bestqosd.routing.expression import describe_policy, parse_policy, tag_id, tag_names
from bestqosd.routing.traffic import MAX_TAGS, tagged


def read_allow(table: Table, tags: Mapping[str, int]) -> int:
    """A misspelt tag is refused. A tag that no [[tag]] defines yet gets a warning: any packet might carry
    it, so the link admits only what the expression admits both with and without it.
    """
    allow = table.typed("allow", str | bool, True)
    text = allow if isinstance(allow, str) else str(allow).lower()
    with table.blaming("allow"):
        stand_ins = _stand_ins(tag_names(text), tags)
        policy = parse_policy(text, {**tags, **stand_ins})
    for number in stand_ins.values():
        either_way = policy & (policy & tagged(number)) >> (1 << number)
        policy = either_way | either_way << (1 << number)
    if stand_ins:
        admitted = f"only {describe_policy(policy, tags)}" if policy else "nothing"
        table.warn(
            "allow", f"no [[tag]] defines {', '.join(stand_ins)}; until then the link admits {admitted}"
        )
    return policy


def _stand_ins(names: list[str], tags: Mapping[str, int]) -> dict[str, int]:
    """Spare ids for the undefined names. A name that gets none is reported by the parser."""
    spare, undefined = set(range(MAX_TAGS)) - set(tags.values()), []
    for name in names:
        try:
            spare.discard(tag_id(name, tags))
        except BestqosError:
            if not tags or difflib.get_close_matches(name.lower(), [tag.lower() for tag in tags]):
                raise
            undefined.append(name)
    return dict(zip(undefined, sorted(spare), strict=False))
