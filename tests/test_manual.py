"""The manual's Python runs as it is written, and its links lead somewhere."""

import re
from pathlib import Path

import pytest
from flwr.serverapp.strategy import FedAvg

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")]


def snippets(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda p: p.name)
def test_a_pages_snippets_run(page):
    names = {}
    exec("\n".join(snippets(page)), names)
    assert type(names["strategy"]).__name__ == "FSL"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    def anchors(path):
        headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    broken, text = [], re.sub("```.*?```", "", page.read_text(), flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        path = page.parent / target if target else page
        if not path.exists() or (anchor and anchor not in anchors(path)):
            broken.append(f"{target}#{anchor}")
    assert broken == []


def test_the_transformer_converts_in_under_ten_lines_and_learns_as_with_fedavg():
    def losses(source):
        names = {"__name__": "transformer", "FedAvg": FedAvg}
        exec(source, names)
        return names["main"]()

    converted = (ROOT / "docs/transformer.py").read_text()
    original, changed = re.subn(r"\S.*  # FSL(?:: was (.*))?", lambda m: m[1] or "", converted)
    ours, theirs = losses(converted), losses(original)
    assert 0 < changed < 10 and "FSL(" not in original and "FSLMod" not in original
    assert ours[-1] < ours[0] / 2 and ours == pytest.approx(theirs, rel=0.05)
