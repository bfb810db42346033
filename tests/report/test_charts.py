import base64
import re
from dataclasses import replace
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib.collections import LineCollection
from support import evoked, locate

from quietfield.report import chart, html, traces
from quietfield.report.drawing import PATH_UNITS
from quietfield.report.plate import Plate
from quietfield.report.sheet import sheet


def labelled(*labels):
    return lambda axes: chart.legend(axes, [(axes.plot([0, 1])[0], each) for each in labels])


def as_svg(draw):
    image = re.search('base64,([^"]+)', html.figure(Plate.of(draw)))[1]
    return ElementTree.fromstring(base64.b64decode(image))


@pytest.mark.filterwarnings("error")
def test_a_label_stays_text():
    names = ["</text><script>&\x01", "$a_b$ and $\\oops$", "_hidden", "左耳"]
    root = as_svg(labelled(*names))
    texts = [each.text for each in root.iterfind(".//{*}text")]
    assert texts[-4:] == ["</text><script>& ", *names[1:]]


@pytest.mark.parametrize("labels", [list(map(str, range(1, 25))), ["a long name of a group"] * 3])
def test_the_title_and_the_legend_fit_above_the_axes(labels):
    def draw(axes):
        axes.set_title("Sources")
        labelled(*labels)(axes)

    with chart.file_style():
        figure = sheet([Plate.of(draw)], 250)
        figure.draw_without_rendering()
    (axes,) = figure.axes
    key, title = axes.get_legend().get_window_extent(), axes.title.get_window_extent()
    assert key.y1 <= title.y0 and title.y1 <= figure.bbox.y1 and key.x1 <= figure.bbox.x1


def test_a_page_neither_follows_nor_changes_the_users_settings():
    result = locate(evoked(), "music")
    plain = html.figures(traces.plates(result))
    with matplotlib.rc_context({"text.usetex": True, "axes.facecolor": "black"}):
        assert html.figures(traces.plates(result)) == plain
        assert matplotlib.rcParams["text.usetex"]


def test_a_course_is_drawn_in_nanoampere_metres_and_breaks_at_a_gap():
    result = locate(evoked(), "music")
    source = replace(result.sources[0], moment=np.array([1e-9, 2e-9, 3e-9, 4e-9]))
    result = replace(result, times=np.array([0.01, 0.02, 0.05, 0.06]), sources=[source])
    line = result.plot_time_courses().axes[0].lines[-1]
    np.testing.assert_allclose(
        line.get_xydata().T, [[10, 20, np.nan, 50, 60], [1, 2, np.nan, 3, 4]]
    )


def test_the_channels_traces_lie_where_matplotlib_draws_a_line():
    points = np.array([[0, -3], [40, 5], [np.nan, np.nan], [60, 1], [100, 2.0]])

    def draw(axes):
        axes.plot(*points.T, gid="line")
        axes.add_collection(LineCollection([points], gid=chart.TRACES))

    root = as_svg(draw)
    line, trace = (
        np.reshape(re.findall(r"-?[\d.]+", path.get("d")), (2, 2, 2)).astype(float)
        for path in (root.find(".//{*}g[@id='line']/{*}path"), root[-1][0])
    )
    np.testing.assert_allclose(trace.cumsum(axis=1) / PATH_UNITS, line, atol=0.06)
