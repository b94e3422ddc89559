"""libiscsi's iscsi-test-cu, with its skips told from its passes: python -m tests.support.conformance"""

import re
import subprocess
import tempfile
from pathlib import Path

from blockprot import Volume
from tests.support.iscsi import ISCSI_FLAGS, url_of
from tests.support.serving import serving

FAMILIES = "SCSI", "iSCSI"

_SKIP = re.compile(r"SKIPPED|Skipping test|not changeable|does not support 0-blocks")
_SILENT_SKIPS = {"iSCSITMF.LUNResetSimpleAsync"}
"""In libiscsi 1.19, the test before it ends the session, and it then returns at once and says nothing."""


def outcomes(tests, *urls):
    """The names of the tests that passed, were skipped and failed, and all that the tool printed."""
    command = ["iscsi-test-cu", "--dataloss", f"--test={tests}", *urls]
    done = subprocess.run(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace"
    )
    found = {"passed": [], "skipped": [], "failed": []}
    for suite, body in re.findall(r"^Suite: (\S+)(.*?)(?=^Suite: |^Run Summary)", done.stdout, re.M | re.S):
        for test, said, verdict in re.findall(r"Test: (\S+) \.\.\.(.*?)(passed|(?<!\[)FAILED)", body, re.S):
            name = f"{suite}.{test}"
            skipped = _SKIP.search(said) or name in _SILENT_SKIPS
            found["failed" if verdict == "FAILED" else "skipped" if skipped else "passed"].append(name)
    summary = re.search(r"^ +tests +\d+ +(\d+) +\d+ +(\d+)", done.stdout, re.M)
    counted = sum(map(len, found.values())), len(found["failed"])
    assert summary and counted == (int(summary[1]), int(summary[2])), done.stdout
    return found, done.stdout


def run_family(family, folder):
    """Naming the disk twice lets the tool run its multipath tests too."""
    Volume.create(folder / "vol", 64 << 20).close()
    with serving(folder / "vol", *ISCSI_FLAGS) as served:
        return outcomes(family, url_of(served), url_of(served))


if __name__ == "__main__":
    for family in FAMILIES:
        with tempfile.TemporaryDirectory() as folder:
            found, _ = run_family(family, Path(folder))
        print(f"{family}:", ", ".join(f"{len(names)} {verdict}" for verdict, names in found.items()))
        for verdict in ("skipped", "failed"):
            print(f"  {verdict}:", " ".join(found[verdict]) or "none")
