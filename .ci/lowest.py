"""Print pip requirements for the lowest versions that pyproject.toml declares."""

import re
import tomllib
from pathlib import Path

FLOOR = re.compile(r"(?P<name>[\w.-]+)>=(?P<version>[\d.]+)")


def pin(requirement: str) -> str:
    """Turn ``name>=1.2,<2`` into ``name==1.2``."""
    floor = FLOOR.match(requirement)
    if floor is None:
        raise ValueError(f"Give {requirement!r} a lowest version, as in 'name>=1.2'.")
    return f"{floor['name']}=={floor['version']}"


def main() -> None:
    path = Path(__file__).parents[1] / "pyproject.toml"
    project = tomllib.loads(path.read_text(encoding="utf-8"))["project"]
    plotting = project["optional-dependencies"]["plot"]
    for requirement in project["dependencies"] + plotting:
        print(pin(requirement))


if __name__ == "__main__":
    main()
