"""Shared file systems, which this machine lacks, played by stand-ins at the system calls."""

import errno
import fcntl
import os
from types import SimpleNamespace

import psutil
import pytest
from workspace import TINY

from ctebd.store import sharing
from ctebd.store.folder import ResultsFolder
from ctebd.store.records import write_atomically


def test_a_file_system_without_locks_warns_and_never_blocks(tmp_path, monkeypatch, caplog):
    def refuse(*arguments):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr(fcntl, "flock", refuse)
    with ResultsFolder(tmp_path).lock(), ResultsFolder(tmp_path).lock():
        assert "cannot be locked" in caplog.text


@pytest.mark.parametrize(("options", "is_local"), [("rw,localflock", True), ("rw,nolock", True), ("rw,flock", False)])
def test_locks_that_hold_on_one_machine_are_named_and_not_trusted(tmp_path, monkeypatch, caplog, options, is_local):
    places = {str(tmp_path.resolve()): options, "/": "rw,nolock", f"{tmp_path.resolve()}/res": "rw,nolock"}
    mounts = [SimpleNamespace(mountpoint=place, opts=words) for place, words in places.items()]
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: mounts)
    folder = ResultsFolder(tmp_path / "results")
    write_atomically(folder.scratch / "keys", [b"of a run on another machine"])
    with folder.lock():
        folder.clear_leftovers()
    assert ("from one machine at a time" in caplog.text) == is_local
    assert (folder.scratch / "keys").exists() == is_local


def test_a_point_that_nfs_remembers_as_missing_is_not_reported_lost(workspace):
    workspace.stand_in("""
        import multiprocessing, os, sys

        revalidated = set()

        def look_up(path):
            if str(path).endswith(".point") and not multiprocessing.parent_process():
                if os.path.dirname(os.path.abspath(path)) not in revalidated:
                    raise FileNotFoundError(2, "No such file or directory")

        def hear(event, details):
            if event == "open" and not isinstance(details[0], int):
                look_up(details[0])
                revalidated.add(os.path.abspath(details[0]))

        def stat(path, stat=os.stat, **options):
            look_up(path)
            return stat(path, **options)

        sys.addaudithook(hear)
        os.stat = stat
    """)
    workspace.write_study(jam=TINY | {"chi": [2, 4]})
    workspace.sweeps()
    assert (workspace.open("jam").status == "done").all()


def test_a_file_that_never_comes_is_given_up(tmp_path, monkeypatch):
    monkeypatch.setattr(sharing, "CACHE_SECONDS", 0.1)
    assert not sharing.await_files([tmp_path / "lost"])


def test_a_write_survives_a_starting_run_that_clears_its_partial_file(tmp_path):
    folder = ResultsFolder(tmp_path)

    class Interrupted(list):
        def __iter__(self):
            if not self:
                self.append(b"whole")
                folder.clear_partial_files()
            return super().__iter__()

    write_atomically(folder.point_file("aa1"), Interrupted())
    assert folder.point_file("aa1").read_bytes() == b"whole"
