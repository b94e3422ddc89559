import json
import os
import shutil
import tempfile
from pathlib import Path

import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings

from blockprot.cli import app

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# The engine syncs at every step, which in memory costs nothing. Set TMPDIR to test on a real disk.
if (
    "TMPDIR" not in os.environ
    and os.access("/dev/shm", os.W_OK)
    and shutil.disk_usage("/dev/shm").free > 4 << 30
):
    os.environ["TMPDIR"] = tempfile.tempdir = "/dev/shm"


@pytest.fixture
def cli():
    """Runs a command in this process and checks its exit code. With --json, the result has a `.json`."""

    def run(*args, code=0, input=None):
        result = CliRunner().invoke(app, [str(arg) for arg in args], input=input, catch_exceptions=False)
        assert result.exit_code == code, result.output
        if "--json" in args and result.stdout:
            result.json = json.loads(result.stdout)
        return result

    return run


@pytest.fixture(scope="session")
def traces():
    """The folder of third-party traces."""
    folder = os.environ.get("BLOCKPROT_TRACES")
    if not folder:
        pytest.skip("BLOCKPROT_TRACES does not name the folder of third-party traces")
    return Path(folder)


@pytest.fixture(scope="session")
def need():
    """Skips a test whose system tools are missing, or fails it when BLOCKPROT_REQUIRE_TOOLS is set."""

    def check(*tools, root=False):
        missing = [tool for tool in tools if not shutil.which(tool)]
        if root and os.geteuid() != 0:
            missing.append("root")
        if missing:
            give_up = pytest.fail if os.environ.get("BLOCKPROT_REQUIRE_TOOLS") else pytest.skip
            give_up(f"needs {', '.join(missing)}")

    return check
