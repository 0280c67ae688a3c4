"""The docs' reference tables come from the code. Run this file to write them anew."""

import json
import re
from pathlib import Path
from typing import get_args

import pytest
from pydantic import BaseModel

from pb_controller.core.explain import EVENT_KINDS
from pb_controller.model.settings.places import Area
from pb_controller.model.settings.site import Settings
from pb_emulator.world.scenario import Scenario
from pb_proto.mqtt import border, messages

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MODELS = {"Settings": Settings, "Scenario": Scenario, **vars(messages), **vars(border)}


def table(model, prefix=""):
    """The model's keys, and then those of its sections."""
    rows, sections = [], []
    for key, field in model.model_fields.items():
        kinds = [field.annotation, *get_args(field.annotation)]
        inner = [k for k in kinds if isinstance(k, type) and issubclass(k, BaseModel)]
        if inner and inner[0] is not Area:
            heading = f"[[{prefix}{key}]]" if field.default == [] else f"[{prefix}{key}]"
            about = (
                f"{' '.join(field.description.split())}\n\n" if prefix and field.description else ""
            )
            sections.append(f"\n### `{heading}`\n\n{about}{table(inner[0], f'{prefix}{key}.')}")
        elif key != "v" and field.description:
            default = "required" if field.is_required() else ""
            if not field.is_required() and field.default not in (None, "", [], {}):
                shown = json.dumps(field.default, default=str)
                default = f"`{field.default:.4g}`" if type(field.default) is float else f"`{shown}`"
            rows.append(
                f"| `{key}` | {default} | {' '.join((field.description or '').split())} |\n"
            )
    head = "| Key | Default | Meaning |\n|-|-|-|\n" * bool(rows)
    return head + "".join(rows + sections)


def refreshed(page):
    return re.sub(
        r"(<!-- keys of (\w+) -->\n).*?(<!-- end -->)",
        lambda found: found[1] + table(MODELS[found[2]]) + found[3],
        page.read_text(),
        flags=re.DOTALL,
    )


def anchors(page):
    """Those that GitHub gives the page's headings."""
    headings = re.findall(r"^#+ (.*)", page.read_text(), flags=re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_tables_are_current_and_links_lead_somewhere(page):
    assert page.read_text() == refreshed(page), "run: python tests/test_docs.py"
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors(linked), f"{target}#{anchor}"


def test_every_kind_of_event_is_documented():
    source = "".join(path.read_text() for path in ROOT.glob("controller/**/*.py"))
    kinds = {*re.findall(r'kind="(\w+_\w+)"', source), *sum(EVENT_KINDS.values(), ())}
    protocol = (ROOT / "docs/protocol.md").read_text()
    assert [kind for kind in kinds if f"`{kind}`" not in protocol] == []


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(refreshed(page))
