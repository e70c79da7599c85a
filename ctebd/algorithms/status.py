"""How a point ended. It becomes words only in a record, a dataset or a message."""

from enum import Enum
from typing import NamedTuple


class Ending(Enum):
    DONE = "done"
    NOT_CONVERGED = "not converged"
    FAILED = "failed"
    NOT_COMPUTED = "not computed"


class Status(NamedTuple):
    ending: Ending
    reason: str = ""

    def __str__(self) -> str:
        return f"{self.ending.value}: {self.reason}" if self.reason else self.ending.value

    @classmethod
    def parse(cls, words: str) -> "Status":
        ending, _, reason = words.partition(": ")
        return cls(Ending(ending), reason)


DONE, NOT_COMPUTED = Status(Ending.DONE), Status(Ending.NOT_COMPUTED)


def not_converged(reason: str) -> Status:
    return Status(Ending.NOT_CONVERGED, reason)


def failed(reason: str) -> Status:
    return Status(Ending.FAILED, reason)


class NotConverged(ArithmeticError):
    """A computation could not reach its answer. The message becomes the reason in a status."""
