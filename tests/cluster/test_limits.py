"""Limits on memory and on open files."""

import resource

import pytest
from distributed.system import MEMORY_LIMIT
from workspace import TINY

from ctebd.cluster.limits import memory_allowed


@pytest.mark.parametrize(
    ("granted", "expected"),
    [
        ({"MEM_PER_NODE": "700"}, 700 * 2**20),
        ({"MEM_PER_CPU": "300", "CPUS_ON_NODE": "2"}, 600 * 2**20),
        ({"MEM_PER_NODE": "0"}, MEMORY_LIMIT),  # --mem=0 asks for the whole node
        ({"MEM_PER_NODE": "9" * 12}, MEMORY_LIMIT),
        ({"MEM_PER_NODE": "lots"}, MEMORY_LIMIT),
    ],
)
def test_memory_is_what_slurm_grants(monkeypatch, granted, expected):
    for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE"):
        monkeypatch.setenv(f"SLURM_{name}", granted.get(name, ""))
    assert memory_allowed() == expected


def test_the_limit_on_open_files_is_raised_as_far_as_it_goes_and_the_workers_keep_to_it(workspace):
    def few_files():
        resource.setrlimit(resource.RLIMIT_NOFILE, (20, 130))  # the first is too few for even one worker

    workspace.write_study(jam=TINY | {"chi": [2, 3, 4]})
    assert "Using 1 of 3 workers" in workspace.sweeps(cores=3, limit=few_files)
    assert (workspace.open("jam").status == "done").all()
