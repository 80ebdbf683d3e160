"""bnd_mcs_solve and its option calls."""

import io

import numpy as np
import pytest

from jswarm.compat import nag
from tests.compat.examples import comm_for, peaks, quietly

INFINITY = np.finfo(float).max ** 0.25


def solve(*options, objfun=peaks, ibound=0, bl=(-3, -3), bu=(3, 3), **arguments):
    comm = comm_for("e05jbf", *options)
    return quietly(nag.bnd_mcs_solve, objfun, ibound, bl, bu, comm, **arguments)


def test_the_example_of_e05jbf():
    def objfun(x, nstate, data):
        data.append(nstate)
        return peaks(x, nstate)

    def monit(ncall, xbest, icount, inlist, numpts, initpt, xbaskt, boxl, boxu, nstate, data):
        assert ncall == len(data)
        assert np.all((boxl >= -3) & (boxl <= boxu) & (boxu <= 3))
        assert (inlist.tolist(), *numpts, *initpt) == ([[-3, 0, 3]] * 2, 3, 3, 2, 2)
        seen.append((nstate, icount, xbaskt))

    seen, nstates, comm = [], [], nag.bnd_mcs_init()
    found = nag.bnd_mcs_solve(objfun, 0, [-3, -3], [3, 3], comm, monit=monit, data=nstates)
    assert (found.obj, *found.x) == pytest.approx([-6.55113, 0.22828, -1.62553], abs=1e-5)
    assert (found.ifail, len(found), nstates[0], set(nstates[1:])) == (0, 7, 1, {0})
    assert [call[0] for call in seen] == [1, *[2] * (len(seen) - 2), -1]
    _, icount, basket = seen[-1]
    assert icount[[0, 2, 3, 4, 5]].tolist() == [228, 13, 12, 5, 7]
    assert pytest.approx(np.array([[-1.34740, 0.20452], [0.22828, -1.62553]]), abs=1e-5) == basket.T
    assert nag.bnd_mcs_optget_int("Function Evaluations Limit", comm) == 400


def test_the_example_of_e05jcf():
    options = ("Function Evaluations Limit = 100000", "Local Searches Limit = 40")
    lists = {"inlist": [[-3, -1, 3], [-3, 0, 3]], "numpts": [3, 3], "initpt": [2, 2]}
    seen = []
    found = solve(
        *options, "Static Limit = 8", iinit=3, monit=lambda *given: seen.append(given), **lists
    )
    assert (found.ifail, found.obj) == pytest.approx((0, -6.55113), abs=1e-5)
    assert seen[-1][2][[0, 2, 3, 4, 5]].tolist() == [180, 9, 9, 5, 6]
    assert seen[-1][6][0] == pytest.approx([0.22828, -1.34740], abs=1e-5)


@pytest.mark.parametrize(
    ("ibound", "bl", "bu", "x"),
    [
        (1, [-INFINITY] * 2, [INFINITY] * 2, [-2, 1.5]),
        (2, [0, 0], [INFINITY] * 2, [0, 1.5]),
        (3, [-1, -1], [1, 1], [-1, 1]),
        (0, [-1, 7], [1, 7], [-1, 7]),
    ],
)
def test_the_forms_of_bounds_with_a_plain_function(ibound, bl, bu, x):
    def bowl(x, centre):
        return float(np.sum((x - centre) ** 2))

    found = solve(objfun=bowl, ibound=ibound, bl=[-1, 7], bu=[1, 7], data=[-2, 1.5])
    assert (found.bl.tolist(), found.bu.tolist()) == (bl, bu)
    assert found.x == pytest.approx(x, abs=1e-6)


def test_the_initializations():
    assert solve(iinit=1, sdlist=4).inlist.tolist() == [[-2, 0, 2, 0]] * 2
    assert solve(iinit=2, sdlist=192).inlist.shape == (2, 192)
    points = []
    inlist = [[-3, -1, 0.5, 2], [-2, -1.5, 3, 0]]
    own = {"iinit": 3, "sdlist": 4, "inlist": inlist, "numpts": [4, 3], "initpt": [3, 2]}
    found = solve(objfun=lambda x, nstate: points.append(x) or peaks(x, nstate), **own)
    assert points[0].tolist() == [0.5, -1.5]
    assert (found.inlist.tolist(), *found.numpts, *found.initpt) == (inlist, 4, 3, 3, 2)
    assert found.obj == pytest.approx(-6.55113, abs=1e-5)


def test_repeatable_random_lists_follow_on_from_each_other():
    def lists():
        comm = comm_for("e05jbf", "Repeatability = ON", "Function Evaluations Limit = 20")
        call = (nag.bnd_mcs_solve, peaks, 0, [-3, -3], [3, 3], comm, 4, 5)
        return [quietly(*call).inlist.tolist() for _ in range(2)]

    first, second = lists()
    assert first != second
    assert lists() == [first, second]


# The best point of the list, which neither three evaluations nor five levels improve on.
LEAST = peaks([-3, 0], 0)


@pytest.mark.parametrize(
    ("options", "ifail", "obj"),
    [
        (["Target Objective Value = -6.55113"], 0, -6.55113),
        (["Maximize", "Static Limit = 12"], 0, 8.10621),
        (["Target Objective Value = -7", "Splits Limit = 5", "Local Searches = OFF"], 4, LEAST),
        (["Function Evaluations Limit = 3"], 5, LEAST),
    ],
)
def test_each_end_has_its_ifail(options, ifail, obj):
    nstates = []
    found = solve(*options, monit=lambda *seen: nstates.append(seen[-1]))
    assert (found.ifail, found.obj) == (ifail, peaks(found.x, 0))
    assert found.obj == pytest.approx(obj, rel=2e-4)
    assert nstates[-1] == (0 if ifail == 5 else -1)


@pytest.mark.parametrize("who", ["objfun", "monit"])
def test_a_callback_stops_the_search(who):
    calls = []

    def impatient(*given):
        calls.append(given)
        if len(calls) == 9:
            raise nag.UserCallbackTerminate
        return peaks(*given) if who == "objfun" else None

    found = solve(**{who: impatient})
    assert (found.ifail, len(calls), found.obj) == (6, 9, peaks(found.x, 0))


OWN = {"iinit": 3, "inlist": [[-3, 0, 3]] * 2, "numpts": [3, 3], "initpt": [2, 2]}


@pytest.mark.parametrize(
    ("arguments", "errno", "complaint"),
    [
        ({"ibound": 4}, 2, "ibound = 4"),
        ({"bl": [], "bu": []}, 2, "one for each variable"),
        ({"bl": [4, 0]}, 2, r"bl\[0\] = 4"),
        ({"ibound": 3, "bl": [3, 0]}, 2, "fix every variable"),
        ({"bl": [0] * 6, "bu": [1] * 6}, 2, "Splits Limit must be at least 9"),
        ({"iinit": 5}, 2, "iinit = 5"),
        ({"iinit": 2}, 2, "at least 192"),
        ({"sdlist": 2}, 2, "at least 3"),
        ({"iinit": 3}, 2, "needs inlist"),
        (OWN | {"numpts": [3, 4]}, 2, r"numpts\[1\] = 4"),
        (OWN | {"initpt": [0, 2]}, 2, r"initpt\[0\] = 0"),
        (OWN | {"inlist": [[-3, 0, 0]] * 2}, 2, "rise strictly"),
        (OWN | {"inlist": [[-4, 0, 3]] * 2}, 2, "rise strictly"),
        (OWN | {"ibound": 1, "inlist": [[-np.inf, 0, 3]] * 2}, 3, "finite"),
        (OWN | {"ibound": 1, "inlist": [[-3, 0, 2 * INFINITY]] * 2}, 3, "finite"),
        (OWN | {"ibound": 1, "inlist": [[-INFINITY, 0, 3]] * 2}, 3, "finite"),
        ({"bl": [1, 1], "bu": [2, 1 + 2.0**-52]}, 7, "too close"),
    ],
)
def test_bad_arguments_have_the_manuals_ifail(arguments, errno, complaint):
    with pytest.raises(nag.NagValueError, match=complaint) as caught:
        solve("Splits Limit = 8", **arguments)
    assert caught.value.errno == errno


def test_the_option_calls(tmp_path):
    comm = nag.bnd_mcs_init()
    (tmp_path / "options").write_text("Begin\nSplits Limit = 30\nEnd")
    nag.bnd_mcs_optset_file(tmp_path / "options", comm)
    nag.bnd_mcs_optset_string("Maximize", comm)
    nag.bnd_mcs_optset_char("local searches", "off", comm)
    nag.bnd_mcs_optset_int("Static Limit", np.int64(4), comm)
    nag.bnd_mcs_optset_real("Target Objective Error", np.float64(1 / 3), comm)
    with pytest.raises(nag.NagValueError, match="line 3"):
        nag.bnd_mcs_optset_file(io.StringIO("Begin\nSplits Limit = 9\nStatic Limit = 0\nEnd"), comm)

    assert [nag.bnd_mcs_optget_int(n, comm) for n in ("Splits Limit", "Static Limit")] == [30, 4]
    assert nag.bnd_mcs_optget_real("Target Objective Error", comm) == 1 / 3
    assert nag.bnd_mcs_optget_real("Infinite Bound Size", comm) == pytest.approx(1.15792e77, 1e-5)
    names = ("Local Searches", "Maximize", "Minimize", "Nolist")
    assert [nag.bnd_mcs_optget_char(name, comm) for name in names] == ["OFF", "ON", "OFF", "ON"]
    assert nag.bnd_mcs_option_check("Static Limit", comm)
    nag.bnd_mcs_optset_string("Defaults", comm)
    assert not nag.bnd_mcs_option_check("Static Limit", comm)
    for call, complaint in (
        (lambda: nag.bnd_mcs_optset_real("Static Limit", 4.0, comm), "use the _int routine"),
        (lambda: nag.bnd_mcs_optget_real("Target Objective Value", comm), "has not been set"),
        (lambda: nag.bnd_mcs_optget_char("Defaults", comm), "is a command"),
        (lambda: nag.bnd_mcs_optset_string("Maximize", {}), "ifail = 1"),
    ):
        with pytest.raises(nag.NagValueError, match=complaint):
            call()
    with pytest.raises(TypeError, match="path, or an open file"):
        nag.bnd_mcs_optset_file(7, comm)
