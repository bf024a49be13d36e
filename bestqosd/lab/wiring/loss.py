"""Random loss: a filter on the sender's jack that drops each frame with the same chance.

It is classic BPF at tc ingress, ahead of the filter that passes frames on. So it needs no netem, sees frames
of every protocol, and works whether or not the lab emulates delay.
"""

from bestqosd.lab.wiring.delay_line import jack_name

_LOAD_WORD, _JUMP_IF_ABOVE, _RETURN = 0x20, 0x25, 0x06
_RANDOM_NUMBER = 0xFFFFF038
"""SKF_AD_OFF + SKF_AD_RANDOM: a load from this offset yields 32 random bits."""
_DROP, _NEXT_FILTER = 2, 0xFFFFFFFF


def filter_command(jack: int, share: float) -> str:
    """A share of 0 removes the filter, which must then exist."""
    where = f"dev {jack_name(jack)} ingress protocol all priority 1"
    if not share:
        return f"filter delete {where}"
    program = (
        (_LOAD_WORD, 0, 0, _RANDOM_NUMBER),
        (_JUMP_IF_ABOVE, 1, 0, round(share * 0xFFFFFFFF)),
        (_RETURN, 0, 0, _DROP),
        (_RETURN, 0, 0, _NEXT_FILTER),
    )
    bytecode = ",".join(" ".join(map(str, instruction)) for instruction in program)
    return f"filter replace {where} handle 1 bpf direct-action bytecode '{len(program)},{bytecode}'"
