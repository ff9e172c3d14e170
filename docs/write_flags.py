"""Write the tables of command-line.md from the declarations of the commands and the options."""

import re
from collections import Counter
from pathlib import Path

from trapfit._cli.commands import COMMANDS, TAKES
from trapfit._cli.parser import help_of
from trapfit._pipeline.option_table import GROUPS

PAGE = Path(__file__).with_name("command-line.md")


def table(rows):
    lines = ["| " + " | ".join(row) + " |" for row in rows]
    lines.insert(1, "|---" * len(rows[0]) + "|")
    return "\n".join(lines)


def command_table():
    return table([("command", "does"), *((f"`{name}`", help_of(name)[0]) for name in COMMANDS)])


def takers(option):
    return ", ".join(name for name in COMMANDS if option in TAKES[name])


def flag_tables():
    sections = []
    for title, options in GROUPS.items():
        usual, count = Counter(map(takers, options)).most_common(1)[0]
        heading = f"### {title.capitalize()}"
        if count > len(options) / 2:
            heading += f"\n\n*For {usual}.*"
        else:
            usual = None
        rows = [("flag", "meaning", "Python")]
        for option in options:
            meaning = re.sub(r"--[a-z-]+", r"`\g<0>`", option.help)
            if option.repeats:
                meaning += "; repeats"
            if takers(option) != usual:
                meaning += f". *For {takers(option)}*"
            rows.append((f"`{option.usage}`", meaning, f"`{option.keyword}`" if option.keyword else ""))
        sections.append(f"{heading}\n\n{table(rows)}")
    return "\n\n".join(sections)


def fresh_page():
    page = PAGE.read_text(encoding="utf-8")
    for name, content in (("commands", command_table()), ("flags", flag_tables())):
        start = f"<!-- {name}: written by write_flags.py -->"
        before, rest = page.split(start)
        after = rest.partition("<!-- end -->")[2]
        page = f"{before}{start}\n\n{content}\n\n<!-- end -->{after}"
    return page


if __name__ == "__main__":
    PAGE.write_text(fresh_page(), encoding="utf-8")
