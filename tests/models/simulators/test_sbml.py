import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from tests.helpers import EXAMPLES
from vfp_cli import SBML, InputError, assimilate, twin_experiment

roadrunner = pytest.importorskip("roadrunner", reason="needs the extra `sbml`")
ENZYME, RNG = EXAMPLES / "enzyme.xml", np.random.default_rng
MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'.format
TIME = '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">t</csymbol>'
SPECIES = 'boundaryCondition="false" constant="false" hasOnlySubstanceUnits'
DOSE = """<event useValuesFromTriggerTime="true"><trigger initialValue="false" persistent="true">
{}</trigger>{}<listOfEventAssignments><eventAssignment variable="A">{}</eventAssignment>
</listOfEventAssignments></event>""".format


def dose(time, delay=""):
    when = MATH(f"<apply><geq/>{TIME}<cn>{time}</cn></apply>")
    return DOSE(when, delay, MATH("<apply><plus/><ci>A</ci><cn>1</cn></apply>"))


def transport(folder, events=""):
    """A moves to another compartment, where it is counted as the amount B."""
    (path := folder / "transport.xml").write_text(
        f"""<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
<model>
<listOfCompartments><compartment id="gut" size="2" constant="true"/>
<compartment id="blood" size="5" constant="true"/></listOfCompartments>
<listOfSpecies><species id="A" compartment="gut" {SPECIES}="false"/>
<species id="B" compartment="blood" initialConcentration="1" {SPECIES}="true"/></listOfSpecies>
<listOfParameters><parameter id="given" value="6" constant="true"/>
<parameter id="level" constant="false"/></listOfParameters>
<listOfInitialAssignments><initialAssignment symbol="A">
{MATH("<apply><divide/><ci>given</ci><ci>gut</ci></apply>")}</initialAssignment>
</listOfInitialAssignments><listOfRules><assignmentRule variable="level">
{MATH("<apply><divide/><ci>B</ci><ci>blood</ci></apply>")}</assignmentRule></listOfRules>
<listOfReactions><reaction id="uptake" reversible="false">
<listOfReactants><speciesReference species="A" stoichiometry="1" constant="true"/></listOfReactants>
<listOfProducts><speciesReference species="B" stoichiometry="1" constant="true"/></listOfProducts>
<kineticLaw>{MATH("<apply><times/><ci>k</ci><ci>A</ci><ci>gut</ci></apply>")}
<listOfLocalParameters><localParameter id="k" value="0.5"/></listOfLocalParameters></kineticLaw>
</reaction></listOfReactions>{events and f"<listOfEvents>{events}</listOfEvents>"}</model></sbml>"""
    )
    return path


def test_a_forecast_solves_the_rate_equations():
    def rates(_, state, on):
        enzyme, substrate, bound, _ = state
        binding, catalysis = on * enzyme * substrate - 0.5 * bound, 0.8 * bound
        return [catalysis - binding, -binding, binding - catalysis, catalysis]

    model, ons = SBML(ENZYME, deviation=0.3), np.array([0.4, 0.1, 2.0])
    states = model.initial_ensemble(3, RNG(0))
    moved = model.forecast(states, 1, 4, RNG(0), parameters={"on": ons})
    for before, after, on in zip(states, moved, ons, strict=True):
        exact = integrate.solve_ivp(rates, (1, 4), before, args=(on,), rtol=1e-10, atol=1e-12)
        np.testing.assert_allclose(after, exact.y[:, -1], rtol=3e-5)


def test_no_member_is_negative_and_each_keeps_its_sums():
    model = SBML(ENZYME, deviation=1.0, noise=0.2)
    result = twin_experiment(model, cycles=10, interval=2.0, observed=["P"], variance=0.25)
    members = np.vstack([model.initial_ensemble(50, RNG(0)), *result["ensemble"]])
    sums = members @ [[1, 0], [0, 1], [1, 1], [0, 1]]
    assert members.min() >= 0 and np.abs(sums - [1, 10]).max() < 1e-12
    assert result["ensemble"][..., 3].std(axis=1).min() > 0.01


def test_starts_follow_from_parameters_and_volumes(tmp_path):
    model = SBML(transport(tmp_path))
    changes = {"given": [6, 8, 6, 6], "gut": [2, 2, 3, 2], "blood": [5, 5, 4, 5]}
    changes = {name: np.array(own, float) for name, own in changes.items()}
    states = model.initial_ensemble(4, RNG(0), changes)
    np.testing.assert_allclose(states, [[3, 5], [4, 5], [2, 4], [3, 5]])
    moved = model.forecast(states, 0, 2, RNG(0), parameters=changes | {"uptake_k": np.ones(4)})
    np.testing.assert_allclose(moved[:, 0], states[:, 0] * np.exp(-2), rtol=3e-5)
    np.testing.assert_allclose(model.constraints(moved, changes), 0, atol=1e-8)
    assert model.observation_names == ["A", "B", "level"]
    levels = model.observe(moved, parameters=changes)[:, 2]
    np.testing.assert_allclose(levels, moved[:, 1] / changes["blood"])


def test_an_unknown_total_is_learnt_through_its_prior(tmp_path):
    """The observations are linear in the dose, so the posterior is a regression's."""
    times = np.arange(1.0, 7)
    slopes = (1 - np.exp(-times / 2)) / 5
    levels = RNG(3).normal(1 + 7.5 * slopes, 0.05)
    model = SBML(transport(tmp_path), priors={"given": stats.norm(6, 1)})
    result = assimilate(
        model, pd.DataFrame({"t": times, "level": levels}), variance=0.05**2, start=0
    )
    precision = 1 + slopes @ slopes / 0.05**2
    mean = (6 + slopes @ (levels - 1) / 0.05**2) / precision
    assert abs(result["mean"][-1, -1] - mean) < 0.3 * precision**-0.5
    assert 0.8 < result["ensemble"][-1, :, -1].std() * precision**0.5 < 1.25


@pytest.mark.parametrize("stops", [(3,), (1, 3), (0.5, 1.5, 2, 2.5, 3)])
def test_each_event_fires_once_wherever_the_readings_fall(tmp_path, stops):
    model = SBML(transport(tmp_path, dose(0) + dose(1) + dose(2.2)), deviation=0)
    states = model.initial_ensemble(2, RNG(0))
    for start, stop in zip((0, *stops), stops, strict=False):
        states = model.forecast(states, start, stop, RNG(0))
    np.testing.assert_allclose(states[:, 0], [4, 1, 1] @ np.exp([-1.5, -1, -0.4]), rtol=1e-4)
    assert model.constraints is None


def test_a_delayed_event_is_refused(tmp_path):
    with pytest.raises(InputError, match="delay"):
        SBML(transport(tmp_path, dose(1, f"<delay>{MATH('<cn>1</cn>')}</delay>")))
