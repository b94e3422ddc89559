"""A real S3 server on loopback."""

import os
import random
import shutil
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from contextlib import ExitStack
from pathlib import Path

KEYS = {"AWS_ACCESS_KEY_ID": "made-up-key", "AWS_SECRET_ACCESS_KEY": "made-up-secret"}
WEED = shutil.which("weed", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ.get('PATH', '')}")

_SERVICES = ("master", "volume", "filer", "s3")
_GRPC_OFFSET = 10_000


def use_endpoint(monkeypatch, endpoint):
    """Leaves the client no setting that could lead it off this machine."""
    for name in list(os.environ):
        if name.startswith("AWS_") or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    for name, value in {**KEYS, "AWS_ENDPOINT_URL": endpoint, "AWS_METADATA_ENDPOINT": endpoint}.items():
        monkeypatch.setenv(name, value)


class Seaweed:
    """Keeps its ports and its data from one start to the next."""

    def __init__(self, folder):
        self.folder = folder
        self.ports = dict(zip(_SERVICES, _free_ports(), strict=True))
        self.endpoint = f"http://127.0.0.1:{self.ports['s3']}"
        self.process = None

    def start(self):
        command = [WEED, "server", f"-dir={self.folder}", "-ip=127.0.0.1", "-ip.bind=127.0.0.1"]
        command += ["-master.telemetry=false", "-s3", "-s3.port.iceberg=0", "-s3.port.lance=0"]
        command += [f"-{service}.port={port}" for service, port in self.ports.items()]
        command += ["-master.volumeSizeLimitMB=64", "-volume.max=100", "-volume.minFreeSpace=0"]
        with (self.folder / "log").open("ab") as log:
            self.process = subprocess.Popen(command, cwd=self.folder, env=KEYS, stdout=log, stderr=log)
        deadline = time.monotonic() + 120
        while not self._answers():
            assert self.process.poll() is None and time.monotonic() < deadline, self._last_words()
            time.sleep(0.1)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()
            self.process = None
            for service, port in self.ports.items():  # It makes these whatever its directory is.
                for name in (f"{service}-{port}", f"{service}-grpc-{port + _GRPC_OFFSET}"):
                    Path(f"/tmp/seaweedfs-{name}.sock").unlink(missing_ok=True)

    def _answers(self):
        try:
            urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
                self.endpoint, timeout=5
            ).close()
        except OSError as error:
            return isinstance(error, urllib.error.HTTPError)
        return True

    def _last_words(self):
        return (self.folder / "log").read_text(errors="replace")[-2000:]


def _free_ports():
    """Below the range that the kernel hands out, so that they are still free at a restart."""
    while True:
        first = random.SystemRandom().randrange(11_000, 22_000)
        ports = range(first, first + len(_SERVICES))
        try:
            with ExitStack() as stack:
                for port in (*ports, *(port + _GRPC_OFFSET for port in ports)):
                    stack.enter_context(socket.socket()).bind(("127.0.0.1", port))
        except OSError:
            continue
        return ports
