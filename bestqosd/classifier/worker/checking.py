"""Check the names that only Scapy knows, in a process that ends, so the daemon never holds Scapy."""

import json
import subprocess
from collections.abc import Iterable

from bestqosd.classifier.language.rules import Rule
from bestqosd.classifier.worker.channel import COMMAND
from bestqosd.errors import BestqosError

_TIMEOUT_S = 120
_MAX_REMEMBERED = 1024
_problems: dict[str, str | None] = {}


def check_rule(rule: Rule) -> None:
    """Refuse a layer, field or value that Scapy does not know. This may block for about a second."""
    (problem,) = rule_problems([rule])
    if problem:
        raise BestqosError(problem)


def rule_problems(rules: Iterable[Rule]) -> list[str | None]:
    """What is wrong with each rule, if anything. One process checks them all, and answers are remembered."""
    rules = list(rules)
    if len(_problems) > _MAX_REMEMBERED:
        _problems.clear()
    texts = [rule.text for rule in rules if rule.needs_worker and rule.text not in _problems]
    if texts:
        _problems.update(zip(texts, _ask_scapy(texts), strict=True))
    return [_problems.get(rule.text) for rule in rules]


def _ask_scapy(texts: list[str]) -> list[str | None]:
    command = [*COMMAND, "check"]
    try:
        done = subprocess.run(
            command, input=json.dumps(texts), capture_output=True, text=True, timeout=_TIMEOUT_S
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise BestqosError(f"cannot run Scapy to check the rule: {error}") from None
    if done.returncode:
        cause = done.stderr.strip().rpartition("\n")[2] or f"exit status {done.returncode}"
        raise BestqosError(f"cannot run Scapy to check the rule: {cause}")
    problems: list[str | None] = json.loads(done.stdout.splitlines()[-1])
    return problems
