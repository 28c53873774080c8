import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import histmatch as hm
from histmatch.problem.declarations import as_input, input_from

UNIT = (np.arange(600) + 0.5) / 600
STORABLE = [
    (-3, 5),
    hm.LogUniform(1e-4, 10),
    hm.Integer(-2, 3),
    hm.Categorical(["b", "a", "c"]),
    hm.Categorical([True, False]),
    hm.Categorical([1, 2.5, "off"]),
    stats.norm(10, 2),
    stats.lognorm(0.5, scale=3),
    stats.beta(2, b=5),
    stats.loguniform(1e-3, 1),
    stats.poisson(4),
    stats.randint(2, 7),
]
OWN = [
    stats.Normal(mu=10, sigma=2),
    stats.truncate(stats.Normal(), lb=0),
    stats.Mixture([stats.Normal(mu=-2, sigma=1), stats.Normal(mu=2, sigma=1)]),
    stats.rv_histogram(([1, 3], [0.0, 1.0, 2.0])),
    stats.rv_discrete(values=([0.5, 1, 4], [0.2, 0.5, 0.3])),
]


@pytest.mark.parametrize(
    ("declared", "unit", "values"),
    [
        ((150, 200), [0, 0.1, 1], [150, 155, 200]),
        (hm.LogUniform(1e-4, 1), [0, 0.25, 0.5, 1], [1e-4, 1e-3, 1e-2, 1]),
        (hm.Integer(1, 4), [0, 0.249, 0.25, 0.99, 1], [1, 1, 2, 4, 4]),
        (stats.expon(scale=2), [0.5, 0.75], [2 * math.log(2), 4 * math.log(2)]),
        (stats.norm(10, 2), [0.5, 0.975], [10, 10 + 2 * 1.959963984540054]),
        (stats.Normal(mu=10, sigma=2), [0.5, 0.975], [10, 10 + 2 * 1.959963984540054]),
        (stats.binom(2, 0.5), [0.2, 0.3, 0.7, 0.8], [0, 1, 1, 2]),
    ],
)
def test_quantiles_match_closed_forms(declared, unit, values):
    np.testing.assert_allclose(as_input(declared).from_unit(np.array(unit)), values, rtol=1e-12)


@pytest.mark.parametrize("declared", STORABLE + OWN)
def test_values_survive_the_trip_to_the_cube(declared):
    kind = as_input(declared)
    values = kind.from_unit(UNIT[::20])
    unit = kind.to_unit(values)
    assert kind._supports(values).all()
    if kind.discrete:
        assert kind.from_unit(unit).tolist() == values.tolist()
        np.testing.assert_array_equal(kind._features(unit), kind._features(UNIT[::20]))
    else:
        np.testing.assert_allclose(unit, UNIT[::20], atol=1e-9)


@pytest.mark.parametrize("declared", STORABLE + OWN)
def test_the_ends_of_the_cube_are_finite_settings(declared):
    kind, ends = as_input(declared), np.array([0.0, 1.0])
    assert kind._supports(kind.from_unit(ends)).all()
    assert np.isfinite(kind._features(ends)).all()


@pytest.mark.parametrize("declared", STORABLE)
def test_a_description_rebuilds_the_input(declared):
    kind = as_input(declared)
    again = input_from(json.loads(json.dumps(kind._describe())))
    assert (again, hash(again), repr(again)) == (kind, hash(kind), repr(kind))
    assert again.from_unit(UNIT).tolist() == kind.from_unit(UNIT).tolist()


@pytest.mark.parametrize("declared", OWN)
def test_other_distributions_must_be_passed_again(declared):
    with pytest.raises(ValueError, match="pass space= again"):
        input_from(as_input(declared)._describe()).from_unit(UNIT)


def test_distributions_compare_by_their_parameters():
    assert as_input(stats.norm(1, 2)) == as_input(stats.norm(scale=2.0, loc=1))
    assert as_input(stats.norm(1, 2)) != as_input(stats.norm(1, 3))
    assert as_input(stats.Normal(mu=1, sigma=2)) != as_input(stats.Normal(mu=1, sigma=3))


@given(st.floats(-1e12, 1e12), st.floats(1e-3, 1e12), st.floats(0, 1))
def test_uniform_values_never_leave_their_bounds(low, width, unit):
    assert low <= as_input((low, low + width)).from_unit(np.array([unit]))[0] <= low + width


@given(st.floats(1e-100, 1e100), st.floats(1.001, 1e50), st.floats(0, 1))
def test_log_uniform_inverts(low, ratio, unit):
    kind = hm.LogUniform(low, low * ratio)
    value = kind.from_unit(np.array([unit]))
    assert kind.low <= value[0] <= kind.high
    assert kind.to_unit(value)[0] == pytest.approx(unit, abs=1e-9)


@given(st.integers(-(10**9), 10**9), st.integers(2, 40))
def test_every_integer_is_equally_likely(low, levels):
    unit = (np.arange(7 * levels) + 0.5) / (7 * levels)
    values = hm.Integer(low, low + levels - 1).from_unit(unit)
    assert values.tolist() == np.repeat(np.arange(low, low + levels), 7).tolist()


@pytest.mark.parametrize("count", [2, 3, 6])
def test_categories_are_all_equally_far_apart(count):
    features = hm.Categorical(range(count))._features((np.arange(count) + 0.5) / count)
    gaps = np.linalg.norm(features[:, None] - features, axis=2)[np.triu_indices(count, 1)]
    assert gaps.min() == gaps.max() > 0


def test_emulators_see_a_normal_input_on_its_own_scale():
    kind = as_input(stats.norm(10, 2))
    np.testing.assert_allclose(kind._features(UNIT)[:, 0], 0.5 + (kind.from_unit(UNIT) - 10) / 10)


def test_the_type_of_a_value_does_not_depend_on_the_others_drawn():
    assert as_input(OWN[-1]).from_unit(np.array([0.5])).dtype == float
    assert as_input(stats.poisson(3)).from_unit(np.array([0.5])).dtype == np.intp


@pytest.mark.parametrize(
    ("declared", "kind", "message"),
    [
        ((2, 1), ValueError, "reversed"),
        ((1, 1), ValueError, "zero width"),
        ((0, math.inf), ValueError, "finite"),
        ((0, math.nan), ValueError, "finite"),
        ((-1e308, 1e308), ValueError, "too far apart"),
        ((0, None), TypeError, "must be a number"),
        (["a", "b"], TypeError, "Categorical"),
        ([True, False], TypeError, "Categorical"),
        ([1, 2, 3], TypeError, "Categorical"),
        (3.0, TypeError, "low, high"),
        (np.array(3.0), TypeError, "low, high"),
        (stats.beta, TypeError, "needs its parameters"),
        (stats.Normal, TypeError, "needs its parameters"),
        (stats.norm(0, -1), ValueError, "scale"),
        (stats.norm(0, 0), ValueError, "scale"),
        (stats.norm([0, 1], 1), ValueError, "one number"),
        (stats.multivariate_normal([0, 0]), TypeError, "frozen scipy"),
    ],
)
def test_a_bad_declaration_names_its_input(declared, kind, message):
    with pytest.raises(kind, match=f"input 'rate'.*{message}") as caught:
        hm.Space({"area": (0, 1), "rate": declared})
    assert isinstance(caught.value, hm.HistmatchError)


@pytest.mark.parametrize(
    ("make", "arguments", "message"),
    [
        (hm.LogUniform, (0, 1), "positive"),
        (hm.LogUniform, (-4, -1), "positive"),
        (hm.LogUniform, (2, 1), "reversed"),
        (hm.Integer, (3, 3), "zero width"),
        (hm.Integer, (0, 2.5), "whole"),
        (hm.Integer, (0, 2**63), "within"),
        (hm.Categorical, ("abc",), "takes a list"),
        (hm.Categorical, ({"a", "b"},), "takes a list"),
        (hm.Categorical, (["a"],), "two or more"),
        (hm.Categorical, (["a", "a"],), "distinct"),
        (hm.Categorical, ([1, "1"],), "distinct"),
        (hm.Categorical, ([None, "a"],), "texts, numbers"),
        (hm.Categorical, ([math.nan, 1],), "texts, numbers"),
    ],
)
def test_bad_arguments_are_refused(make, arguments, message):
    with pytest.raises(hm.HistmatchError, match=message):
        make(*arguments)


def test_a_stored_name_reaches_only_distributions():
    for name, message in (("nrom", "Did you mean 'norm'"), ("describe", "no distribution")):
        with pytest.raises(ValueError, match=message):
            input_from({"kind": "scipy", "distribution": name, "parameters": {}})
    with pytest.raises(ValueError, match="takes the parameters"):
        input_from({"kind": "scipy", "distribution": "beta", "parameters": {"mu": 1}})


@pytest.mark.parametrize(
    "prior",
    [
        stats.halfnorm(),
        stats.halfcauchy(),
        stats.halflogistic(),
        stats.levy(),
        stats.powerlognorm(2, 0.5),
        stats.poisson(3),
        stats.nbinom(5, 0.5),
    ],
    ids=lambda prior: prior.dist.name,
)
def test_the_edges_of_the_cube_are_finite_values_far_in_the_tails(prior):
    low, middle, high = hm.Space({"a": prior}).from_unit(np.array([[0], [0.5], [1]]))["a"]
    assert np.isfinite([low, high]).all()
    assert middle == prior.median()
    assert low <= prior.ppf(1e-9)
    assert high >= prior.isf(1e-9)
