from itertools import pairwise

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import histmatch as hm
from histmatch.plot._axes import number, value_axis
from histmatch.plot._text import label

ON_AXES = [
    "cutoffs",
    "subset_levels",
    "minimum_implausibility",
    "optical_depth",
    "ruled_out",
    "series",
]
ON_FIGURES = [
    "marginals",
    "nroy",
    "output_densities",
    "outputs",
    "progress",
    "slices",
    "standardised_errors",
    "validation",
]


def assert_nothing_is_cut_off(figure):
    figure.draw_without_rendering()
    box, (width, height) = figure.get_tightbbox(), figure.get_size_inches()
    assert min(box.x0, box.y0, width - box.x1, height - box.y1) > -0.01


@pytest.mark.parametrize("name", ON_AXES + ON_FIGURES)
def test_a_plot_makes_one_whole_pyplot_figure_and_leaves_the_style(awkward, name):
    style = dict(matplotlib.rcParams)
    figure = getattr(hm.plot, name)(awkward).figure
    assert pyplot.get_fignums() == [figure.number]
    assert_nothing_is_cut_off(figure)
    assert dict(matplotlib.rcParams) == style


@pytest.mark.parametrize("name", ON_AXES + ON_FIGURES)
def test_a_plot_draws_where_it_is_told_to(awkward, name):
    figure = Figure()
    key, given = ("ax", figure.add_subplot()) if name in ON_AXES else ("fig", figure)
    plot = getattr(hm.plot, name)
    assert plot(awkward.waves[0], **{key: given}) is given
    assert figure.axes[0].has_data()
    with pytest.raises(TypeError, match=f"{key} must be"):
        plot(awkward, **{key: "left"})
    assert not pyplot.get_fignums()


def test_the_lattice_shows_the_numbers_of_the_analysis(awkward):
    truth, names = awkward.nroy.points.iloc[0], awkward.space.names
    cells = np.reshape(hm.plot.nroy(awkward, truth=truth, n=1000).axes[:16], (4, 4))
    found = hm.analysis.optical_depth(awkward, n=1000)
    depth = found.grid(names[0], names[1]).to_numpy()
    sampled = np.isfinite(depth)
    np.testing.assert_array_equal(cells[1, 0].collections[0].get_array()[sampled], depth[sampled])
    np.testing.assert_array_equal(
        cells[0, 3].collections[0].get_array(), found.grid(names[3], names[0], "minimum")
    )
    np.testing.assert_allclose(cells[1, 0].lines[-1].get_xydata()[0], truth.iloc[:2].astype(float))
    assert (cells[1, 0].get_xscale(), cells[1, 0].get_yscale()) == ("linear", "log")
    assert [text.get_text() for text in cells[3, 2].get_xticklabels()] == [
        "\\$\\bad\\$",
        "_central",
    ]


@pytest.mark.parametrize("kind", ["optical_depth", "minimum_implausibility"])
def test_compared_waves_share_a_scale(awkward, kind):
    figure = hm.plot.compare_waves(awkward.waves[0], awkward, 2, kind=kind, n=300)
    assert figure.axes[1].collections[0].norm is figure.axes[2].collections[0].norm
    assert_nothing_is_cut_off(figure)


@pytest.mark.parametrize(
    ("value", "sd"), [(0.5, 0.02), (9, 0.02), (0.5, 9)], ids=["part", "empty", "all"]
)
@pytest.mark.parametrize("inputs", [1, 2])
def test_extreme_regions(inputs, value, sd):
    space = hm.Space(dict.fromkeys("ab"[:inputs], (0, 1)))
    sampler = hm.samplers.SubsetSimulation(chains=100)
    runs = space.design(15, seed=0).eval("y = a")
    wave = hm.Wave(space, {"y": hm.Target(value, sd=sd)}, runs, samples=100, sampler=sampler)
    for plot in (hm.plot.nroy, hm.plot.cutoffs, hm.plot.subset_levels):
        assert_nothing_is_cut_off(plot(wave).figure)


def test_mistakes_leave_no_figure(awkward):
    outside = awkward.nroy.points.iloc[0].to_dict() | {"cost $x^{ and $": -1}
    for call, message in [
        (lambda: hm.plot.nroy(awkward, truth=outside), "outside"),
        (lambda: hm.plot.validation(awkward, ["curv"]), "Did you mean 'curve'"),
        (lambda: hm.plot.series(awkward, times=[1, 2]), "3 elements"),
        (lambda: hm.plot.optical_depth(awkward, "_scheme", "_scheme"), "twice"),
        (lambda: hm.plot.nroy(hm.Study(awkward.space, awkward.targets)), "no wave"),
    ]:
        with pytest.raises(hm.HistmatchError, match=message):
            call()
    assert not pyplot.get_fignums()


def test_long_names_keep_both_ends():
    assert label("start_" + "x" * 99 + "_end", 10, 2) == "start_xxxx\n…xxxxx_end"
    assert label("wing area in feet", 10) == "wing area\nin feet"


def test_numbers():
    texts = [number(v) for v in (0, -0.25, 12000, 1e-6, 2.5e7)]
    assert texts == ["0", "−0.25", "12000", "10⁻⁶", "2.5×10⁷"]


@pytest.mark.parametrize("span", [(295.82, 295.93), (-1000.012, -1000.001), (0, 1)])
def test_long_numbers_along_an_axis_do_not_touch(span):
    ax = Figure(figsize=(2.3, 2)).subplots()
    ax.set_xlim(span)
    value_axis(ax, "x")
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.get_xticklabels()]
    assert len(boxes) >= 2
    assert all(left.x1 < right.x0 for left, right in pairwise(boxes))
