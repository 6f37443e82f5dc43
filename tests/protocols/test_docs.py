"""Run this file as a script to draw the diagram in docs/safety.md again."""

import re
from pathlib import Path

from enaam.protocols.handoff.guest import TRANSITIONS, State

ROOT = Path(__file__).resolve().parents[2]
PAGE = ROOT / "docs/safety.md"


def with_current_diagram(page):
    lines = ["```mermaid", "stateDiagram-v2", f"    [*] --> {State.AWAKE.value}"]
    for (state, event), after in TRANSITIONS.items():
        lines.append(f"    {state.value} --> {after.value}: {event.value}")
    page, count = re.subn(r"```mermaid.*?```", "\n".join([*lines, "```"]), page, flags=re.S)
    assert count == 1
    return page


def test_the_state_diagram_is_current():
    page = PAGE.read_text()
    assert page == with_current_diagram(page), "run: python tests/protocols/test_docs.py"


def test_every_test_that_the_page_names_exists():
    code = "".join(path.read_text() for path in ROOT.glob("tests/**/test_*.py"))
    named = re.findall(r"`(test_\w+)`", PAGE.read_text())
    assert len(named) >= 6
    assert [name for name in named if f"def {name}(" not in code] == []


if __name__ == "__main__":
    PAGE.write_text(with_current_diagram(PAGE.read_text()))
