"""Which job is meant. With `sbatch --clusters`, a run has jobs on several clusters, and each counts its own."""

from collections.abc import Collection
from typing import NamedTuple


class JobId(NamedTuple):
    number: str
    cluster: str = ""  # empty for the default one

    def __str__(self) -> str:
        if self.cluster:
            return f"{self.number} on {self.cluster}"
        return self.number

    def worker_name(self, index: int) -> str:
        return f"{self.number}-{index}-{self.cluster}"

    @classmethod
    def of_worker(cls, name: str) -> "JobId":
        number, _, cluster = name.split("-", 2)
        return cls(number, cluster)

    def as_submitted(self, known: Collection["JobId"]) -> "JobId":
        """sbatch's name for the job that a worker calls by this one.

        A worker always names its cluster. sbatch names one only if it had a choice, and a federation can then still run
        the job on another.
        """
        if self in known:
            return self
        if JobId(self.number) in known or not any(job.cluster for job in known):
            return JobId(self.number)
        return next((job for job in known if job.number == self.number), self)
