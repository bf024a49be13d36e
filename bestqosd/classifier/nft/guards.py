"""The chains that judge plain IP against a link's policy, and give the packet its priority back.

Working out tags overwrites the priority's major number, and these packets are not ours to change. nftables
has no variables, so a small major number is remembered by which chain is running, and a larger one is
parked in the upper half of the mark if that is free. Otherwise it is lost.
"""

from collections.abc import Mapping

from bestqosd.classifier.nft import priority
from bestqosd.classifier.nft.marks import Bits
from bestqosd.classifier.nft.priority import MAJOR, TAGGING

LAST_REMEMBERED_MAJOR = 0x1F
"""The kernel validates all the tags' rules once for each of these chains, so they are few."""

_FORBIDDEN = MAJOR.top
_PARKED = Bits("meta mark", 0, MAJOR.width)


def judging_chains(tagging: list[str], admitted: Mapping[str, list[int]]) -> dict[str, list[str]]:
    """`judge` accepts a packet that may leave, and returns for one that may not.

    `tagging` sets the tags. `admitted` has the assignments that may pass, by the condition on the link.
    """
    guard = [*tagging]
    for link, passing in admitted.items():
        values = ", ".join(f"{TAGGING.pack(assignment):#x}" for assignment in passing)
        forbidden = f"{TAGGING.key} != {{ {values} }}" if passing else ""
        guard.append(f"{link} {forbidden} {MAJOR.assign(_FORBIDDEN)}")

    # Rules and not a verdict map: a commit empties such a map under packets that still follow the old rules.
    remembered = range(LAST_REMEMBERED_MAJOR + 1)
    judge = [f"{MAJOR.equals(major)} goto judge_{major}" for major in remembered]
    judge += [f"{_PARKED.equals(0)} goto judge_parked", "goto judge_0"]
    chains = {
        f"judge_{major}": ["jump guard", f"{MAJOR.differs(_FORBIDDEN)} {MAJOR.assign(major)} accept"]
        for major in remembered
    }

    # A statement cannot combine two fields, so the number moves one bit at a time.
    pairs = [(priority.bits(n, 1), _PARKED._replace(offset=n, width=1)) for n in range(MAJOR.width)]
    parked = [
        *(f"{bit.equals(1)} {spare.assign(1)}" for bit, spare in pairs),
        "jump guard",
        f"{MAJOR.equals(_FORBIDDEN)} {_PARKED.assign(0)} return",
        MAJOR.assign(0),
        *(f"{spare.equals(1)} {bit.assign(1)}" for bit, spare in pairs),
        f"{_PARKED.assign(0)} accept",
    ]
    return {"judge": judge, **chains, "judge_parked": parked, "guard": guard}
