import threading

import numpy as np
import pytest

from ctebd.questions.problem import Solution
from ctebd.store.checkpoints import FileCheckpoints, Stopped, progress_file
from ctebd.store.folder import ResultsFolder
from ctebd.store.records import DamagedRecord, read_record, write_atomically, write_record

ARRAYS = {
    "transposed": np.arange(6.0).reshape(2, 3).T,
    "scalar": np.array(7),
    "empty": np.zeros((0, 4)),
    "text": np.array(["é", "two"]),
    "special": np.array([np.nan, np.inf]),
}


def test_a_record_gives_back_what_was_written(tmp_path):
    write_record(tmp_path / "record", {"note": "line\nbreak", "count": np.int64(3)}, ARRAYS)
    header, arrays = read_record(tmp_path / "record")
    assert header == {"note": "line\nbreak", "count": 3}
    for name, array in ARRAYS.items():
        np.testing.assert_array_equal(arrays[name], array, strict=True)
        assert arrays[name].flags.writeable


def test_every_flipped_bit_and_every_cut_is_noticed(tmp_path):
    path = tmp_path / "record"
    write_record(path, {}, ARRAYS)
    whole = path.read_bytes()
    for index in range(len(whole)):
        for damaged in (whole[:index], whole[:index] + bytes([whole[index] ^ 0x10]) + whole[index + 1 :]):
            path.write_bytes(damaged)
            with pytest.raises(DamagedRecord):
                read_record(path)


def test_a_write_that_breaks_off_leaves_the_old_file_alone(tmp_path):
    def parts():
        yield b"new"
        raise OSError("full")

    (tmp_path / "file").write_bytes(b"old")
    with pytest.raises(OSError, match="full"):
        write_atomically(tmp_path / "file", parts())
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_a_point_under_the_name_of_another_is_not_believed(tmp_path):
    folder = ResultsFolder(tmp_path)
    folder.write_point("aa1", {}, Solution({"x": np.ones(1)}), 0.0)
    folder.point_file("aa2").write_bytes(folder.point_file("aa1").read_bytes())
    assert folder.read_point("aa1")
    assert folder.read_point("aa2") is None


def checkpoints_of(tmp_path, lineage, key, stop=None):
    return FileCheckpoints(progress_file(ResultsFolder(tmp_path), lineage, key), 3600, stop or threading.Event())


def test_a_stop_makes_a_checkpoint_due_and_ends_the_solver_once_it_is_stored(tmp_path):
    stop = threading.Event()
    checkpoints = checkpoints_of(tmp_path, "family", "point", stop)
    assert not checkpoints.due()
    stop.set()
    assert checkpoints.due()
    with pytest.raises(Stopped):
        checkpoints.save({"step": np.array(5)})
    assert checkpoints_of(tmp_path, "family", "point").load() == [{"step": 5}]


def test_only_a_lineage_shares_its_snapshots_and_damaged_ones_are_skipped(tmp_path, caplog):
    early = checkpoints_of(tmp_path, "family", "early")
    assert not early.wants_final()
    early.keep({"step": np.array(5)})
    progress_file(ResultsFolder(tmp_path), "family", "late").write_bytes(b"")
    assert checkpoints_of(tmp_path, "family", "late").load() == [{"step": 5}]
    assert "damaged" in caplog.text
    assert checkpoints_of(tmp_path, "strangers", "late").load() == []
