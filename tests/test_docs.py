"""Runs the manual. A page's `sh` blocks are one script, run in an empty folder, and each `python` block is another."""

import os
import re
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from tests.public.surface import commands

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TOOLS = ("iscsi-ls", "nbdinfo", "qemu-img", "qemu-io", "qemu-nbd")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def run(command, folder):
    """In a process group of its own, so that a failed example leaves no server behind."""
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    with (folder.parent / f"{folder.name}.log").open("w+") as log:
        process = subprocess.Popen(
            command,
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
        try:
            process.wait(300)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
        log.seek(0)
        assert process.returncode == 0, log.read()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "sh")], ids=lambda page: page.stem)
def test_the_shell_examples_run(page, tmp_path, need):
    script = "".join(blocks(page, "sh"))
    need(*(tool for tool in TOOLS if tool in script))
    # Something else may be listening on the usual iSCSI port.
    run(["bash", "-euxo", "pipefail", "-c", script.replace(":3260", f":{free_port()}")], tmp_path)


@pytest.mark.parametrize(
    "program", [pytest.param(block, id=page.stem) for page in PAGES for block in blocks(page, "python")]
)
def test_the_python_examples_run(program, tmp_path):
    run([sys.executable, "-c", program], tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings], target


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_command_line_that_is_shown_has_real_flags(page):
    known = commands()
    for name, rest in re.findall(r"blockprot ([a-z]+)( [^`\n#|]*)", page.read_text()):
        flags = set(re.findall(r" (--[a-z-]+)", rest.partition(" -- ")[0])) - {"--help"}
        if name in known:
            assert flags <= {flag for p in known[name].params for flag in (*p.opts, *p.secondary_opts)}, name
