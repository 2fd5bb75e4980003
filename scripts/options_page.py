"""Writes the table of docs/options.md from `parlss/api/keywords.py`."""

import re
from pathlib import Path

from parlss.api import keywords
from parlss.cli.arguments import flag

PAGE = Path(__file__).parents[1] / "docs/options.md"
HEAD = "| flag | keyword | meaning | default | also for |\n| --- | --- | --- | --- | --- |\n"
OTHERS = {
    "sweep": keywords.SweepOptions,
    "shadow": keywords.ShadowOptions,
    "lyapunov": keywords.LyapunovOptions,
    "fit, minimize": keywords.SearchOptions,
}


def page() -> str:
    rows = []
    for name, (_, about) in keywords.described(keywords.SolveOptions).items():
        typed = f"`{flag(name, about)}`".replace("|", "\\|") if about.has_flag else ""
        others = ", ".join(
            x for x, options in OTHERS.items() if name in keywords.described(options)
        )
        rows.append(f"| {typed} | `{name}` | {about.meaning} | {about.default} | {others} |\n")
    return re.sub(rf"{re.escape(HEAD)}(\|.*\n)*", lambda _: HEAD + "".join(rows), PAGE.read_text())


if __name__ == "__main__":
    PAGE.write_text(page())
