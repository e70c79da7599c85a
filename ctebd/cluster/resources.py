"""Where points run: the resources of the `sweeps` rule, which a Snakemake profile sets."""

import difflib
from collections.abc import Mapping
from typing import Any, Literal

from dask.utils import parse_bytes
from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from ctebd.errors import StudyError

# Snakemake gives these to every rule.
_SNAKEMAKES_OWN = {"tmpdir", "mem", "mem_mb", "mem_mib", "disk", "disk_mb", "disk_mib", "runtime"}


class Resources(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)

    cluster: Literal["local", "slurm"] = "local"
    scheduler: str | None = None  # the address of a running Dask scheduler, in place of a new cluster
    checkpoint_seconds: float = Field(30, gt=0)
    worker_memory: str | None = None

    # Slurm only.
    workers: int = Field(10, ge=1)
    workers_per_job: int = Field(1, ge=1)
    queue: str | None = None
    account: str | None = None
    walltime_minutes: int = Field(240, ge=1)
    interface: str | None = None
    sbatch_options: str | None = None

    @field_validator("worker_memory")
    @classmethod
    def _enough_to_start(cls, memory: str | None) -> str | None:
        if memory is not None and parse_bytes(memory) < 200e6:
            raise ValueError("a worker needs at least 200MB; give a unit, as in 4GB")
        return memory


def parse_resources(given: Mapping[str, Any]) -> Resources:
    ours = {key: value for key, value in given.items() if key not in _SNAKEMAKES_OWN and not key.startswith("_")}
    try:
        return Resources(**ours)
    except ValidationError as error:
        first = error.errors()[0]
        key, cause = str(first["loc"][0]), first["msg"].removeprefix("Value error, ")
        if first["type"] == "extra_forbidden":
            closest = difflib.get_close_matches(key, Resources.model_fields, n=1, cutoff=0)
            cause = f"unknown resource; did you mean {closest[0]}?"
        raise StudyError(f"profile, resource {key}: {cause}") from None
