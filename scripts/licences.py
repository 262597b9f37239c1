"""Checks the licence of each crate in the binary and in its plugins, and prints their notices."""

import json
import re
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

ALLOWED = {
    "Apache-2.0",
    "Apache-2.0 WITH LLVM-exception",
    "BlueOak-1.0.0",
    "BSD-2-Clause",
    "BSD-2-Clause-Patent",
    "BSD-3-Clause",
    "BSL-1.0",
    "CC0-1.0",
    "CDLA-Permissive-2.0",
    "ISC",
    "MIT",
    "MPL-2.0+",
    "Unicode-3.0",
    "Zlib",
}
HEAD = """Overpane is under the Apache License 2.0; see LICENSE.

The IETF's and IANA's YANG modules in it are under the BSD licence of the IETF Trust's Legal
Provisions. Each carries its notice, and the agent serves their text. Rust's standard library is
under MIT OR Apache-2.0. The source of each crate below is in the Rust package registry, under its
name and version.
"""


def is_allowed(expression: str) -> bool:
    """Whether an SPDX expression can be met with allowed licences alone."""
    while group := re.search(r"\(([^()]*)\)", expression):
        expression = expression.replace(group[0], "MIT" if is_allowed(group[1]) else "none")
    choices = re.split(" OR |/", expression)
    return any(all(one.strip() in ALLOWED for one in choice.split(" AND ")) for choice in choices)


def crates(manifest: str, target: str, top: str | None) -> Iterator[dict[str, Any]]:
    """What `top`, or else every member, is linked with."""
    command = ["cargo", "metadata", "--locked", "--format-version=1", f"--filter-platform={target}"]
    found = json.loads(subprocess.check_output([*command, f"--manifest-path={manifest}"]))
    packages = {package["id"]: package for package in found["packages"]}
    needs = {node["id"]: node["deps"] for node in found["resolve"]["nodes"]}
    pending = [one for one in found["workspace_members"] if top in (None, packages[one]["name"])]
    while pending:
        if package := packages.pop(pending.pop(), None):
            yield from [package] if package["source"] else []
            for need in needs[package["id"]]:
                pending += [need["pkg"] for kind in need["dep_kinds"] if kind["kind"] is None]


def main() -> None:
    linked = [
        *crates("Cargo.toml", "host-tuple", "overpane"),
        *crates("plugins/Cargo.toml", "wasm32-unknown-unknown", None),
    ]
    users: defaultdict[str, list[str]] = defaultdict(list)
    print(HEAD)
    for name, crate in sorted({f"{one['name']} {one['version']}": one for one in linked}.items()):
        if not is_allowed(crate["license"] or ""):
            sys.exit(f"error: {name} is under {crate['license']}, which is not among those allowed")
        print(f"{name}: {crate['license']}")
        for file in sorted(Path(crate["manifest_path"]).parent.rglob("*")):
            if file.is_file() and re.match("LICEN[CS]E|COPYING|COPYRIGHT|NOTICE", file.name):
                users[file.read_text(errors="replace").strip()].append(name)
    for text, names in users.items():
        print(f"\n{'=' * 80}\n{', '.join(dict.fromkeys(names))}\n\n{text}")


if __name__ == "__main__":
    main()
