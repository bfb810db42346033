"""MkDocs hooks: the README is the first page, and the tutorials run and show what they give."""

import ast
import contextlib
import io
import re
import tempfile
import warnings
from pathlib import Path

from matplotlib.figure import Figure
from mkdocs.structure.files import File

from quietfield import QuietfieldWarning
from quietfield.report.style import png

README = Path(__file__).parents[1] / "README.md"


def on_files(files, config):
    text = README.read_text(encoding="utf-8").replace("](docs/", "](")
    text = text.replace("[BSD 3-Clause](LICENSE)", "BSD 3-Clause")
    files.append(File.generated(config, "index.md", content=text))
    return files


def on_page_markdown(markdown, page, **_):
    if not page.file.src_uri.startswith("tutorials/"):
        return markdown
    names = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return re.sub(r"(?ms)^```python\n(.*?)^```", lambda b: b[0] + _run(b[1], names), markdown)


def _run(code, names):
    """What a block prints and warns of, and the figure that its last line gives."""
    *first, last = ast.parse(code).body
    printed, value = io.StringIO(), None
    with contextlib.redirect_stdout(printed), warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", QuietfieldWarning)
        exec(compile(ast.Module(first, []), "tutorial", "exec"), names)
        if isinstance(last, ast.Expr):
            value = eval(compile(ast.Expression(last.value), "tutorial", "eval"), names)
        else:
            exec(compile(ast.Module([last], []), "tutorial", "exec"), names)
    ours = (f"Warning: {each.message}\n" for each in said if each.category is QuietfieldWarning)
    text = "".join(dict.fromkeys(ours)) + printed.getvalue()
    shown = f"\n\n```text\n{text}```" if text else ""
    if isinstance(value, Figure):
        shown += f"\n\n![The figure that this code draws]({png(value, 100)})"
    return shown
