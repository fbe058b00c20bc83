import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmfgp as mf
from jaxmfgp import plots


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_a_slice_draws_every_levels_mean_on_the_given_axes(plane_model):
    ax = plt.subplots()[1]
    assert plots.fit_slice(plane_model, along="x1", at=[0.3, 0], ax=ax) is ax
    for level, line in zip((0, 1), ax.lines, strict=True):
        x = np.c_[np.full(300, 0.3), line.get_xdata()]
        assert_allclose(line.get_ydata(), plane_model.predict(x, level=level).mean)


def test_maps_put_each_input_on_its_own_axis(plane_model):
    mean, sd = plots.maps(plane_model, along=(1, 0), bounds=[(0, 1), (0.2, 0.6)])
    corner = plane_model.predict([[0.2, 1.0]])
    assert_allclose(mean.collections[0].get_array()[0, -1], corner.mean[0])
    assert_allclose(sd.collections[0].get_array()[0, -1], corner.sd[0])
    assert (mean.get_xlabel(), mean.get_ylabel()) == ("x1", "x0")
    assert mean.get_ylim() == (0.2, 0.6)


def test_diagnostic_plots_show_the_models_own_numbers(plane_model):
    check = plane_model.leave_one_out()
    assert_allclose(
        plots.leave_one_out(plane_model).lines[0].get_data(), [check.observed, check.mean]
    )
    arguments = check.observed, check.mean, check.variance
    assert_allclose(
        plots.coverage(*arguments).lines[0].get_data(), mf.metrics.coverage_curve(*arguments)
    )
    assert_allclose(
        plots.em_history(plane_model).lines[0].get_ydata(), plane_model.reports[1].em_history
    )
    assert sum(len(line.get_xdata()) for line in plots.starts(plane_model).lines) == 20


def test_the_link_samples_and_suggestions(plane_model):
    x, z = plane_model.levels[1].x, plane_model.levels[1].z
    points = plots.link(plane_model).lines[0].get_data()
    assert_allclose(np.array(points, float), [plane_model.predict_mean(x, level=0), z])
    along, drawn = plots.function_samples(plane_model, n=3, at=[0, 0.2]).lines[-1].get_data()
    assert_allclose(drawn, plane_model.sample_functions(3)(np.c_[along, np.full(300, 0.2)])[-1])
    pick = mf.Suggestion(x=np.array([0.1, 0.7]), level=1, gain_per_cost=np.ones(2))
    star = plots.suggestion(plane_model, pick, along=(1, 0)).collections[-1]
    assert_allclose(star.get_offsets(), [[0.7, 0.1]])


def test_impossible_plots_say_why(sine_model):
    with pytest.raises(ValueError, match="no input 1"):
        plots.maps(sine_model)
    with pytest.raises(ValueError, match="above the lowest"):
        plots.em_history(sine_model, level=0)
