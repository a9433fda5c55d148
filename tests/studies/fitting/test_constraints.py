"""What a user adds to the Pyomo model holds in a simulation of the fitted model, or is refused."""

import pyomo.environ as pyo
import pytest

from ecmblocks import DataError, FitProblem, ModelError, SolverError, simulate
from ecmblocks.studies.fitting.inputs import points

pytestmark = pytest.mark.filterwarnings("ignore::ecmblocks.EcmWarning")


@pytest.fixture
def data(truth, measure, pulses):
    return measure(truth, pulses[:17])


@pytest.fixture
def problem(truth, data):
    return FitProblem(truth, data, breakpoints=1, soc0=1)


def peak(model, data, name):
    return simulate(model, data, soc0=1, record=[name])[name].max()


@pytest.mark.parametrize("most_points", [5000, 100], ids=["whole", "in windows"])
@pytest.mark.parametrize("moved", [0, 0.03], ids=["against a limit", "against zero"])
def test_a_constraint_on_a_wire_holds(truth, data, monkeypatch, most_points, moved):
    monkeypatch.setattr(points, "MAX_FITTED_POINTS", most_points)
    problem = FitProblem(truth, data, breakpoints=1, soc0=1)
    drops = problem.signal("rc2.drop")
    problem.pyomo.small = pyo.ConstraintList(rule=[drop - moved <= 0.03 - moved for drop in drops])
    run = simulate(problem.solve(), data, soc0=1, record=["rc2.drop"]).set_index("time_s")
    assert peak(truth, data, "rc2.drop") > 0.04
    assert run["rc2.drop"][drops.index].max() == pytest.approx(0.03, rel=0.005)


@pytest.mark.parametrize("how", ["on the model", "on the record", "as bounds"])
def test_a_constraint_on_a_state_holds(truth, data, problem, how):
    record = problem.pyomo.record[0]
    states = list(record.state["rc2.branch_current", :])
    if how == "as bounds":
        for state in states:
            state.setub(2.5)
    else:
        (record if how == "on the record" else problem.pyomo).slow = pyo.ConstraintList(
            rule=[state <= 2.5 for state in states]
        )
    assert peak(truth, data, "rc2.branch_current") > 2.9
    assert peak(problem.solve(), data, "rc2.branch_current") == pytest.approx(2.5, rel=0.005)


def test_a_constraint_on_a_parameter_holds_wherever_it_is_placed(problem):
    problem.pyomo.record[0].cap = pyo.Constraint(expr=problem.parameter("rc2.tau") <= 40)
    assert problem.solve()["rc2.tau"] == pytest.approx(40, rel=1e-4)


def test_a_constraint_that_no_parameter_can_meet_is_refused(problem):
    problem.pyomo.full = pyo.Constraint(expr=problem.signal("soc").iloc[-1] >= 0.99)
    with pytest.raises(SolverError):
        problem.solve()


def test_a_wrong_signal_or_record_is_named(problem):
    with pytest.raises(ModelError, match=r"Did you mean 'rc2\.drop'"):
        problem.signal("rc2.drpo")
    with pytest.raises(DataError, match="no record 1"):
        problem.signal("voltage", record=1)
