import collections
import dataclasses
import tracemalloc
import zipfile

import numpy as np
import pytest

import jswarm
from jswarm import Status
from tests.support import assert_identical


def result_with(x, status=Status.MAX_EVALS):
    numbers = {name: np.int32(3) for name in ("nfev", "njev", "nit", "n_failed")}
    return jswarm.Result(
        x=x,
        fun=np.float32(np.nan),
        success=np.False_,
        status=status,
        violation=np.float32(np.inf),
        feasible=np.True_,
        seed=np.uint64(2**63 + 1),
        history={"nfev": np.arange(3)},
        info={"memory": {"violations": np.zeros((4, 0))}},
        **numbers,
    )


@pytest.mark.parametrize(
    "x",
    [
        np.arange(3.0),
        np.float64(2),
        {
            "a.b": np.ones(2),
            "a": {"b": np.zeros(2)},
            "../größe <b>": np.float32(1),
            "a_b": np.ones(1),
        },
        {1: (np.ones(1), [np.zeros((2, 2))])},
    ],
)
def test_a_result_comes_back_whole(tmp_path, x):
    result_with(x).save(tmp_path / "result")
    loaded = jswarm.load(str(tmp_path / "result"))
    assert_identical(loaded, result_with(x))
    assert loaded.status is Status.MAX_EVALS
    assert [path.name for path in tmp_path.iterdir()] == ["result"]


def test_a_sweeps_statuses_come_back(tmp_path):
    result_with(np.ones(2), np.array([1, 6], np.int32)).save(tmp_path / "sweep.npz")
    assert "budget" in jswarm.load(tmp_path / "sweep.npz").message[1]


def test_classes_of_the_users_come_back_as_dicts(tmp_path):
    for kind in (collections.namedtuple("Point", "u v"), dataclasses.make_dataclass("Point", "uv")):
        result_with(kind(np.float64(1), np.float64(2))).save(tmp_path / "result")
        assert jswarm.load(tmp_path / "result").x == {"u": 1, "v": 2}


def test_numpy_alone_reads_it_without_pickle(tmp_path):
    result_with(np.arange(3.0)).save(tmp_path / "result")
    with np.load(tmp_path / "result", allow_pickle=False) as archive:
        assert dict(archive)["result.x"].tolist() == [0, 1, 2]


@pytest.mark.parametrize("directory_too", [False, True])
@pytest.mark.parametrize("packing", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2])
@pytest.mark.parametrize("count", [10**8, 10**12])
def test_a_header_that_claims_more_than_the_file_holds(tmp_path, count, packing, directory_too):
    header = {"descr": "|u1", "fortran_order": False, "shape": (count,)}
    with zipfile.ZipFile(tmp_path / "r.npz", "w", packing) as archive:
        with archive.open("manifest.npy", "w") as file:
            np.lib.format.write_array_header_1_0(file, header)
            file.write(np.random.default_rng(0).bytes(200_000))
        if directory_too:
            archive.infolist()[0].file_size = count + 128
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"damaged.*claims more values"):
            jswarm.load(tmp_path / "r.npz")
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()
