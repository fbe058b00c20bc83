"""The manual's Python runs, and its reference names the whole public interface."""

import importlib
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxmfgp as mf

ROOT = Path(__file__).parent.parent
PAGES = {
    path: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}


@pytest.mark.parametrize(
    "page",
    sorted(path for path, text in PAGES.items() if "```python" in text),
    ids=lambda p: p.name,
)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for block in re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL):
        exec(compile(block, page.name, "exec"), namespace)
    plt.close("all")
    output = capsys.readouterr().out
    assert output and not re.search(r"\bnan\b|FAILED", output)


def test_links_lead_somewhere():
    for page, text in PAGES.items():
        for target in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_reference_is_complete():
    modules = [m for name in mf.__all__ if inspect.ismodule(m := getattr(mf, name))]
    modules += [
        importlib.import_module(f"jaxmfgp.{name}") for name in ("plots", "sklearn", "study")
    ]
    names = [name for module in (mf, *modules) for name in module.__all__]
    names += [name for cls in (mf.Model, mf.Posterior) for name in vars(cls) if name[0] != "_"]
    names += inspect.signature(mf.fit).parameters
    words = set(re.findall(r"\w+", PAGES[ROOT / "docs" / "reference.md"]))
    assert not set(names) - words
