"""The pages that are generated."""

from pathlib import Path

from docs_generator import commands, settings

DOCS = Path(__file__).resolve().parent.parent / "docs"

_MARK = "<!-- Written by `python3 dev.py docs`. Change the code, not this page. -->\n\n"


def generated() -> dict[Path, str]:
    return {
        DOCS / "commands.md": _MARK + commands.page(),
        DOCS / "settings.md": _MARK + settings.page(),
    }
