"""Where points run: the resources of the `sweeps` rule, which a Snakemake profile sets."""

import difflib
import logging
import re
import shlex
from collections.abc import Mapping
from typing import Any, Literal

from dask.utils import parse_bytes
from distributed.comm import parse_address
from distributed.comm.registry import get_backend
from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from ctebd.errors import StudyError

log = logging.getLogger("ctebd")

# Snakemake, and the default resources of a site's profile for its Slurm executor, give these to every rule.
_OF_OTHERS = re.compile(
    r"_.*|slurm_.*|(mem|disk)(_.*)?|tmpdir|runtime|nodes|tasks(_.*)?|cpus_.*|gpu.*|gres|mpi|constraint|qos|clusters"
)
# Those that mean the same as one of ours, which wins.
_SYNONYMS = {"slurm_account": "account", "slurm_partition": "queue"}
# How alike an unknown name must be to one of ours to count as a slip of the pen.
_MISSPELT = 0.7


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

    @field_validator("scheduler")
    @classmethod
    def _an_address(cls, address: str | None) -> str | None:
        if address:
            get_backend(parse_address(address)[0])  # raises at once, where a client would try for a minute
        return address

    @field_validator("worker_memory")
    @classmethod
    def _enough_to_start(cls, memory: str | None) -> str | None:
        if memory is not None and parse_bytes(memory) < 200e6:
            raise ValueError("a worker needs at least 200MB; give a unit, as in 4GB")
        return memory

    @field_validator("queue", "account")
    @classmethod
    def _one_line(cls, name: str | None) -> str | None:
        if name is not None and "\n" in name.strip():
            raise ValueError("it may not hold a line break")
        return name and name.strip()

    @field_validator("sbatch_options")
    @classmethod
    def _one_line_of_words(cls, options: str | None) -> str | None:
        if options is None:
            return None
        shlex.split(options)  # raises at a quote that is left open
        return " ".join(options.splitlines())


def parse_resources(given: Mapping[str, Any]) -> Resources:
    ours = {name: given[synonym] for synonym, name in _SYNONYMS.items() if given.get(synonym)}
    for key, value in given.items():
        if key in Resources.model_fields:
            ours[key] = value
        elif not _OF_OTHERS.fullmatch(key):
            if closest := difflib.get_close_matches(key, Resources.model_fields, n=1, cutoff=_MISSPELT):
                raise StudyError(f"profile, resource {key}: unknown resource; did you mean {closest[0]}?")
            log.warning("The resource %s is ignored. ctebd reads %s.", key, ", ".join(Resources.model_fields))
    try:
        return Resources(**ours)
    except ValidationError as error:
        first = error.errors()[0]
        raise StudyError(f"profile, resource {first['loc'][0]}: {first['msg'].removeprefix('Value error, ')}") from None
