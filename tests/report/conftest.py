"""A headless Chromium, driven over its debugging pipe. It loads local files only and opens no socket."""

import base64
import itertools
import json
import os
import signal
import subprocess
from dataclasses import dataclass
from pathlib import Path

import pytest

FLAGS = (
    "--headless",
    "--remote-debugging-pipe",
    "--no-sandbox",
    "--no-first-run",
    "--hide-scrollbars",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-extensions",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND",
)

SURVEY = """({
    text: document.body.innerText,
    charts: document.querySelectorAll('figure svg').length,
    tags: [...new Set([...document.querySelectorAll('*')].map(e => e.localName))],
    overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
    smallest_chart_text: Math.min(99, ...[...document.querySelectorAll('svg text')].map(
        e => parseFloat(getComputedStyle(e).fontSize) * Math.hypot(e.getScreenCTM().a, e.getScreenCTM().b))),
})"""


@dataclass(frozen=True)
class View:
    """A page as the browser laid it out. Lengths are CSS pixels."""

    text: str
    charts: int
    tags: list
    overflow: int
    smallest_chart_text: float
    requests: list
    """Everything that the page asked for besides itself."""


class Browser:
    def __init__(self, profile):
        # Chromium takes commands on descriptor 3 and answers on 4.
        launch = ["sh", "-c", 'exec chromium "$@" 3<&0 4>&1 </dev/null >/dev/null', "sh"]
        self._process = subprocess.Popen(
            [*launch, *FLAGS, f"--user-data-dir={profile}"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"HOME": str(profile)},
            start_new_session=True,
        )
        self._ids, self._events, self._unread, self._session = itertools.count(1), [], b"", {}
        target = self._call("Target.createTarget", url="about:blank")["targetId"]
        self._session = self._call("Target.attachToTarget", targetId=target, flatten=True)
        self._call("Page.enable")
        self._call("Network.enable")

    def open(self, path, width=1280):
        url = Path(path).resolve().as_uri()
        self._call(
            "Emulation.setDeviceMetricsOverride", width=width, height=800, deviceScaleFactor=1, mobile=False
        )
        self._events.clear()
        self._call("Page.navigate", url=url)
        while not any(event["method"] == "Page.loadEventFired" for event in self._events):
            self._receive()
        sent = [e["params"] for e in self._events if e["method"] == "Network.requestWillBeSent"]
        urls = [request["request"]["url"] for request in sent]
        return View(**self.evaluate(SURVEY), requests=[u for u in urls if u not in (url, "data:,")])

    def check(self, path):
        """Asserts what every report must be, at phone and desktop widths, and returns the desktop view."""
        for width in (375, 1280):
            view = self.open(path, width)
            assert view.requests == []
            assert view.overflow == 0
            assert view.smallest_chart_text >= 9
            assert not {"script", "img", "iframe"} & set(view.tags)
        return view

    def evaluate(self, expression):
        return self._call("Runtime.evaluate", expression=expression, returnByValue=True)["result"]["value"]

    def screenshot(self, path):
        shot = self._call("Page.captureScreenshot", captureBeyondViewport=True)
        Path(path).write_bytes(base64.b64decode(shot["data"]))

    def close(self):
        os.killpg(self._process.pid, signal.SIGKILL)
        self._process.communicate()

    def _call(self, method, **params):
        request = {"id": next(self._ids), "method": method, "params": params, **self._session}
        self._process.stdin.write(json.dumps(request).encode() + b"\0")
        self._process.stdin.flush()
        while (message := self._receive()).get("id") != request["id"]:
            pass
        assert "error" not in message, message
        return message["result"]

    def _receive(self):
        while b"\0" not in self._unread:
            chunk = self._process.stdout.read1()
            assert chunk, "Chromium exited"
            self._unread += chunk
        raw, _, self._unread = self._unread.partition(b"\0")
        message = json.loads(raw)
        if "method" in message:
            self._events.append(message)
        return message


@pytest.fixture(scope="session")
def browser(need, tmp_path_factory):
    """``browser.check(path)`` tests a page at both widths, and ``browser.open(path, width)`` looks at one."""
    need("chromium")
    browser = Browser(tmp_path_factory.mktemp("chromium"))
    yield browser
    browser.close()
