import io

import numpy as np
import pytest

import histmatch as hm
from histmatch._errors import InputError
from histmatch.plot._figures import detached

SPACE = {"rate": hm.LogUniform(0.1, 10), "kind": hm.Categorical(["$a", "b"])}


def model(rate, kind):
    t = np.linspace(0, 1, 8)
    return {"y": rate**0.5, "u": rate * t, "v": t**2, "side": kind}


@pytest.fixture(autouse=True)
def _without_pyplot():
    with detached():
        yield


@pytest.fixture(scope="module")
def cases():
    return hm.analysis.propagate(model, space=SPACE, n=40, median_first=True)


@pytest.mark.parametrize("name", ["y", "rate", "side"])
def test_distributions_count_every_case_but_the_median(cases, name):
    ax = hm.plot.histogram(cases, name, highlight=3)
    assert sum(bar.get_height() for bar in ax.patches) == 40
    ax.figure.savefig(io.BytesIO(), dpi=30)
    assert hm.plot.ecdf(cases, name).lines[0].get_ydata()[1] == 1 / 40


def test_scatter_marks_the_chosen_cases(cases):
    chosen = cases.outputs["y"] > 2
    ax = hm.plot.scatter(cases, "rate", "y", highlight=chosen)
    assert np.allclose(ax.collections[1].get_offsets(), cases.cases.loc[chosen, ["rate", "y"]])
    assert hm.plot.scatter(cases, "rate", "kind", "y").name == "3d"


def test_spaghetti_in_two_and_three_dimensions(cases):
    ax = hm.plot.spaghetti(cases, "u", highlight=7, max_cases=10)
    assert len(ax.lines) == 12
    assert np.allclose(ax.lines[10].get_ydata()[:8], model(**cases.inputs.loc[7])["u"])
    assert hm.plot.spaghetti(cases, "u", "v", times=range(8)).name == "3d"
    with pytest.raises(InputError, match="Time has 3, u has 8"):
        hm.plot.spaghetti(cases, "u", times=range(3))
    with pytest.raises(InputError, match="no case 99"):
        hm.plot.spaghetti(cases, highlight=99)


def test_sensitivities_as_bars_and_as_a_map():
    result = hm.analysis.sensitivity(model, space=SPACE, n=128)
    bars = hm.plot.sensitivity(result, "y").axes[0].patches
    expected = result.table.loc[("y", "rate"), "total"]
    assert [bar.get_width() for bar in bars][2:] == [expected, 0]
    ax = hm.plot.sensitivity(result).axes[0]
    assert ax.images[0].get_array().shape == result.matrix.shape
    assert ax.get_title() == "Sobol indices over the prior"
    assert ax.figure.axes[1].get_ylabel() == "share of the variance\n(total)"


def test_a_map_of_sensitivities_has_room_for_a_cells_coordinates():
    names = [f"temperature[lat {lat}, lon 112.5]" for lat in np.arange(-17.5, 20, 5)]

    def field(rate, kind):
        return dict.fromkeys(names, rate)

    ax = hm.plot.sensitivity(hm.analysis.sensitivity(field, space=SPACE, n=128)).axes[0]
    assert [text.get_text() for text in ax.get_xticklabels()] == names
