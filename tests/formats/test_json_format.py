import json

import numpy as np
import pytest

import jswarm
from jswarm.core.result import write_json
from tests.plot import made
from tests.support import assert_identical

ODD = np.array([[np.nan, np.inf], [-np.inf, 0.1]], np.float32)
RESULTS = {
    "run": made.run(
        {"λ": np.float32(1 / 3), "pair": (ODD, [np.zeros((0, 3))]), "keys": {2: np.int32(1)}},
        -np.inf,
        history=made.record([1, 2], [np.nan, 5e-324]),
        info={"word": "text", "names": np.array(["=a", "bc"]), "none": None},
        seed=np.uint64(2**64 - 1),
    ),
    "sweep": made.sweep([1, np.nan, 1 / 3]),
    "empty": made.sweep([]),
}


@pytest.mark.parametrize("result", RESULTS.values(), ids=RESULTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_result_comes_back_bit_for_bit(tmp_path, result, encoding):
    path = tmp_path / "r.json"
    write_json(path, result)
    content = json.loads(path.read_text(), parse_constant=pytest.fail)
    path.write_text(json.dumps(content, indent=2, sort_keys=True), encoding)
    assert_identical(jswarm.load(path), result)
    assert type(jswarm.load(path).status) is type(result.status)


def test_other_programs_find_plain_values(tmp_path):
    write_json(tmp_path / "r", made.run())
    content = json.loads((tmp_path / "r").read_text())
    assert (content["x"], content["fun"], content["status"]) == ([0.25, 0.5], 1, "MAX_EVALS")


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("\n}\n", "", "damaged"),
        ('"shape": [2]', '"shape": [1000000000000]', "damaged"),
        ('"float64"', '"U100000000"', "damaged"),
        ("MAX_EVALS", "TIRED", "damaged"),
        ('"fun": {"dtype": "float64", "shape": []}, ', "", "damaged"),
        ('"format": "jswarm",', "", "only the JSON that --out writes"),
        ('"version": 1', '"version": 99', "upgrade jswarm"),
    ],
)
def test_a_damaged_file_is_named(tmp_path, old, new, complaint):
    path = tmp_path / "r.json"
    write_json(path, made.run())
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ValueError, match=complaint):
        jswarm.load(path)
