"""What the docs point to exists."""

import re
from pathlib import Path

import pytest

from synthorg_api.app import _ROUTES

ROOT = Path(__file__).parents[2]
README, PAGES = ROOT / "README.md", sorted((ROOT / "docs").glob("*.md"))


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings}


@pytest.mark.parametrize("page", [README, *PAGES], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    broken = []
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{path}#{anchor}")
    assert broken == []


def test_the_readme_lists_every_page():
    listed = re.findall(r"^\| \[.*?\]\(docs/(.*?)\)", README.read_text(), re.MULTILINE)
    assert {page.name for page in PAGES} <= set(listed)


def test_each_guarantee_names_a_test_that_exists():
    cited = re.findall(r"`([\w/]+\.py)::(\w+)`", (ROOT / "docs/guarantees.md").read_text())
    assert cited
    for file, name in cited:
        path = ROOT / "tests" / (file if "/" in file else f"integration/{file}")
        assert f"def {name}(" in path.read_text(), file


def test_every_route_is_documented():
    def plain(text):
        return re.sub(r"\{\w+\}", "{}", text.replace("/api/v1", ""))

    pages = ("http.md", "worker-protocol.md", "agents.md")
    text = plain("".join((ROOT / "docs" / page).read_text() for page in pages))
    routes = [each for module in _ROUTES for each in module.router.routes if each.include_in_schema]
    served = {f"{method} {plain(route.path)}" for route in routes for method in route.methods}
    assert served <= set(re.findall(r"`([A-Z]+ /[^`?]*)", text))
