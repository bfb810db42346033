"""MkDocs hooks: the README is the first page, the tutorials run, and the search works from disk."""

import base64
import contextlib
import io
import re
import tempfile
import warnings
from pathlib import Path

from matplotlib import pyplot
from mkdocs.structure.files import File

from quietfield import QuietfieldWarning

README = Path(__file__).parents[1] / "README.md"


def on_files(files, config):
    text = README.read_text(encoding="utf-8").replace("](docs/", "](")
    text = text.replace("[BSD 3-Clause](LICENSE)", "BSD 3-Clause")
    text = text.replace("](CHANGELOG.md)", "](changes.md)")
    changes = README.with_name("CHANGELOG.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=text))
    files.append(File.generated(config, "changes.md", content=changes.replace("](docs/", "](")))
    return files


def on_page_markdown(markdown, page, **_):
    if not page.file.src_uri.startswith("tutorials/"):
        return markdown
    pyplot.switch_backend("agg")
    names = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return re.sub(r"(?ms)^```python\n(.*?)^```", lambda b: b[0] + _run(b[1], names), markdown)


def on_post_build(config):
    """Turn the search index into a script, since a page that is opened from disk cannot fetch."""
    index = Path(config.site_dir, "search", "search_index.json")
    script = f"const searchIndex = {index.read_text(encoding='utf-8')};"
    index.with_suffix(".js").write_text(script, encoding="utf-8")
    index.unlink()


def _run(code, names):
    """Run a block, and return its warnings, its printed text and its figures as Markdown."""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", QuietfieldWarning)
        exec(compile(code, "tutorial", "exec"), names)
    ours = [each.message for each in caught if issubclass(each.category, QuietfieldWarning)]
    text = "".join(dict.fromkeys(f"Warning: {each}\n" for each in ours)) + printed.getvalue()
    shown = f"\n\n```text\n{text}```" if text else ""
    for number in pyplot.get_fignums():
        image = io.BytesIO()
        pyplot.figure(number).savefig(image, format="png", dpi=100)
        encoded = base64.b64encode(image.getvalue()).decode()
        shown += f"\n\n![The figure that this code draws](data:image/png;base64,{encoded})"
    pyplot.close("all")
    return shown
