"""The manual's Python runs, and its reference names the whole public interface."""

import doctest
import inspect
import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxmfgp as mf

ROOT = Path(__file__).parent.parent
PAGES = {
    path: path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
}


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(path, marks=() if path.name in ("README.md", "guide.md") else pytest.mark.slow)
        for path in sorted(PAGES)
        if "```python" in PAGES[path]
    ],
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


def run_script(name, folder, monkeypatch):
    monkeypatch.chdir(folder)
    found = SimpleNamespace(**runpy.run_path(str(ROOT / "docs" / name)))
    plt.close("all")
    return found


def test_the_readme_shows_what_its_first_command_prints(tmp_path, monkeypatch, capsys):
    run_script("first_fit.py", tmp_path, monkeypatch)
    shown = re.search(r"```text\n(.*?)```", PAGES[ROOT / "README.md"], re.DOTALL)[1]
    printed, shown = (re.findall(r"\d\.\d+", text) for text in (capsys.readouterr().out, shown))
    assert [*map(float, printed)] == pytest.approx([*map(float, shown)], rel=0.02)


@pytest.mark.parametrize(
    ("name", "claim"),
    [
        (
            "two_tables",
            lambda s: s.model.structure[0].bad_rows == (7,) and s.indices.first[0] > 0.6,
        ),
        ("budget", lambda s: mf.metrics.q2(s.test.truth, s.model.predict_mean(s.test.x)) > 0.95),
        (
            "calibration",
            lambda s: (
                (np.abs(s.draws.mean(0) - s.TRUE) < 3 * s.draws.std(0)).all()
                and s.draws.std(0).max() < 0.15
            ),
        ),
        (
            "mesh",
            lambda s: (
                s.lower < s.truth < s.upper
                and abs(s.p.mean - s.truth) < abs(s.finest - s.truth) / 4
            ),
        ),
        ("export", lambda s: np.allclose(s.shipped, [s.p.mean, s.p.sd], rtol=1e-8)),
        ("field", lambda s: mf.metrics.coverage(s.truth, s.p.mean, s.p.variance) > 0.9),
    ],
)
@pytest.mark.slow
def test_worked_examples_show_what_their_pages_say(name, claim, tmp_path, monkeypatch):
    assert claim(run_script(f"examples/{name}.py", tmp_path, monkeypatch))
    assert (tmp_path / f"{name}.png").exists()


def public_things():
    """Every public function and class, and every public method of those classes, by name."""
    things = {name: getattr(mf, name) for name in [*mf.__all__, "plots", "sklearn", "study"]}
    for name, module in [*things.items()]:
        if inspect.ismodule(module):
            things |= {f"{name}.{each}": getattr(module, each) for each in module.__all__}
    for name, owner in [*things.items()]:
        if inspect.isclass(owner):
            own = (each for each in vars(owner) if not each.startswith(("_", "set_")))
            things |= {f"{name}.{each}": getattr(owner, each) for each in own}
    return {name: thing for name, thing in things.items() if callable(thing)}


PUBLIC = public_things()


def test_every_public_function_documents_its_arguments_and_its_result():
    for name, thing in PUBLIC.items():
        text = inspect.getdoc(thing)
        assert text, name
        if not inspect.isclass(thing):
            signature = inspect.signature(thing)
            for argument in {*signature.parameters} - {"self"}:
                assert f"\n    {argument}: " in text, (name, argument)
            assert "\nReturns:" in text or signature.return_annotation is None, name


@pytest.mark.parametrize("name", [name for name in PUBLIC if ">>>" in (PUBLIC[name].__doc__ or "")])
@pytest.mark.slow
def test_the_examples_in_docstrings_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(examples)
    assert attempted and not failed


def test_links_lead_somewhere():
    for page, text in PAGES.items():
        for target in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_reference_is_complete():
    listed = re.findall(r"auto\w+:: jaxmfgp\.(\w+)", PAGES[ROOT / "docs" / "reference.md"])
    assert sorted(listed) == sorted([*mf.__all__, "plots", "sklearn", "study"])
