"""What `make dist` builds, run from where it is unpacked."""

import os
import sys

from harness import OVERPANE, ROOT, output, run

sys.path.insert(0, str(ROOT / "scripts"))


def test_the_packages_hold_a_working_agent_and_its_notices(tmp_path, rogue):
    output("make", "dist", f"OVERPANE={OVERPANE}", f"DIST={tmp_path}", cwd=ROOT)
    (deb,), (tarball,), root = tmp_path.glob("*.deb"), tmp_path.glob("*.tar.gz"), tmp_path / "root"
    output("dpkg-deb", "--extract", deb, root)
    files = {str(file.relative_to(root / "usr")) for file in root.rglob("*") if file.is_file()}
    assert (
        {name.partition("/")[2] for name in output("tar", "-tf", tarball).split()}
        >= files
        >= {"share/man/man1/overpane-why.1.gz", "lib/systemd/system/overpane.service"}
    )
    assert "libpcre2" in output("dpkg-deb", "--field", deb, "Depends")
    notices = (root / "usr/share/doc/overpane/copyright").read_text()
    assert (
        all(word in notices for word in ("wasmtime", "wit-bindgen", "CESNET"))
        and "ureq" not in notices
    )
    shown = run(
        sys.executable,
        ROOT / "scripts/demo.py",
        root / "usr/bin/overpane",
        rogue,
        cwd=tmp_path,
        env={"PATH": os.defpath},
    )
    assert shown.returncode == 0 and "Figure 8" in shown.stdout, shown.stderr


def test_a_licence_that_is_not_allowed_is_found_out():
    from licences import is_allowed

    assert all(map(is_allowed, ["MIT/Unlicense", "GPL-2.0 OR MIT", "ISC AND (GPL-2.0 OR MIT)"]))
    assert not any(
        map(is_allowed, ["", "GPL-3.0", "MIT AND GPL-2.0", "MIT AND (GPL-2.0 OR LGPL-2.1)"])
    )
