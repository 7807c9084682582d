"""What one run of a workspace has to tell its operator."""

from dataclasses import dataclass, field
from typing import Literal

from data_catalog.readers.text.text import printable

Outcome = Literal[
    "added",
    "withdrawn",
    "restored",
    "set-aside",
    "overdue",
    "left-out",
    "files-needed",
    "scene-refused",
    "position-kept",
    "postponed",
]
# The outcomes that need the operator, the gravest first, with the state in which the run ends.
TROUBLE_STATES: dict[Outcome, str] = {
    "set-aside": "SetAside",
    "overdue": "Overdue",
    "left-out": "LeftOut",
    "files-needed": "FilesNeeded",
    "scene-refused": "SceneRefused",
    "position-kept": "PositionKept",
    "postponed": "Postponed",
}


@dataclass(frozen=True)
class Notice:
    """What became of one delivery, scene or pass."""

    outcome: Outcome
    name: str
    reason: str = ""
    is_repeated: bool = False  # an earlier run has emitted its event

    @property
    def label(self) -> str:
        return self.outcome.replace("-", " ")

    @property
    def line(self) -> str:
        return f"{self.label.capitalize()}: {self.name}. {self.reason}".strip()


@dataclass(frozen=True)
class Update:
    """The notices of one run, in the order in which they arose."""

    notices: list[Notice] = field(default_factory=list)

    def note(self, outcome: Outcome, name: str, reason: str = "") -> None:
        self.notices.append(Notice(outcome, printable(name), printable(reason)))

    def repeat(self, outcome: Outcome, name: str, reason: str) -> None:
        """Add what an earlier run has noted, unless this run has noted the same."""
        if printable(name) not in self.reasons(outcome):
            self.notices.append(Notice(outcome, printable(name), printable(reason), True))

    @property
    def added(self) -> list[str]:
        return list(self.reasons("added"))

    @property
    def set_aside(self) -> dict[str, str]:
        return self.reasons("set-aside")

    @property
    def postponed(self) -> dict[str, str]:
        return self.reasons("postponed")

    @property
    def troubles(self) -> list[Notice]:
        """The notices that need the operator, the gravest first."""
        return [each for kind in TROUBLE_STATES for each in self.notices if each.outcome == kind]

    def reasons(self, outcome: Outcome) -> dict[str, str]:
        """By the names that had this outcome."""
        return {each.name: each.reason for each in self.notices if each.outcome == outcome}
