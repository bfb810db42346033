import base64
import re
from xml.etree import ElementTree

import numpy as np

from quietfield.report.chart import Chart, Line
from quietfield.report.svg import tile


def parsed(chart):
    root = ElementTree.fromstring(base64.b64decode(tile(chart)["image"].partition(",")[2]))
    return root, {each.text: each for each in root.iterfind(".//{*}text")}


def test_a_line_passes_the_ticks_of_its_values_and_breaks_at_a_gap():
    line = Line(np.array([0.0, 10, 20, 30, 40]), np.array([-200, 400, np.nan, 200, -200]), "red")
    root, texts = parsed(Chart("", "x", "y", [line]))
    (path,) = root.iterfind(".//{*}g[@stroke='red']/{*}path")
    pieces = [np.array(re.findall(r"-?\d+", each), int) for each in path.get("d").split("M")[1:]]
    ends = [piece.reshape(-1, 2).sum(axis=0).tolist() for piece in pieces]
    under_line = 13  # a number's foot is so far below its tick
    wanted = [("10", "400"), ("40", "−200")]
    assert ends == [
        [int(texts[x].get("x")), int(texts[y].get("y")) - under_line] for x, y in wanted
    ]


def test_a_label_stays_text():
    name = "</text><script>&\x01"
    root, texts = parsed(Chart("", "x", "y", [Line(np.zeros(1), np.zeros(1), "red", label=name)]))
    assert "</text><script>& " in texts and not list(root.iterfind(".//{*}script"))
