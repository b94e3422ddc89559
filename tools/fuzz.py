"""Fuzzes our parsers with atheris, with the C under ASan and UBSan. Run it as `python -m tools.fuzz`.

It needs clang, and `pip install atheris`. An input that fails is kept in tests/fuzz/findings, where the tests
replay it.
"""

import io
import logging
import multiprocessing
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import tomllib
import zlib
from contextlib import redirect_stderr
from pathlib import Path

import atheris
import click

ROOT = Path(__file__).resolve().parents[1]

_SANITIZERS = ("-fsanitize=address,undefined,fuzzer-no-link", "-fno-sanitize-recover=all")
_LIMITS = (
    "-timeout=60",
    "-report_slow_units=60",
    "-rss_limit_mb=1536",
    "-malloc_limit_mb=256",
    "-max_len=8192",
)


@click.command(help=__doc__)
@click.argument("names", nargs=-1)
@click.option("--seconds", type=click.IntRange(1), default=30, show_default=True, help="For each target.")
@click.option("--findings", hidden=True, help="Given only to the sanitized copy.")
def main(names, seconds, findings):
    if findings:
        sys.exit(_fuzz_each(names, seconds, findings))
    with tempfile.TemporaryDirectory() as copy:
        _build(Path(copy))
        environment = os.environ | {
            "LD_PRELOAD": str(Path(atheris.path(), "asan_with_fuzzer.so")),
            "ASAN_OPTIONS": "detect_leaks=0:malloc_context_size=0",
            "PYTHONMALLOC": "malloc",  # so that ASan sees the ends of small buffers too
            "TMPDIR": copy,
        }
        options = [f"--seconds={seconds}", f"--findings={ROOT / 'tests/fuzz/findings'}"]
        command = [sys.executable, "-m", "tools.fuzz", *options, *names]
        sys.exit(subprocess.call(command, cwd=copy, env=environment, stdin=subprocess.DEVNULL))


def _build(copy):
    for part in ("blockprot", "tests", "tools"):
        shutil.copytree(ROOT / part, copy / part, ignore=shutil.ignore_patterns("*.so", "__pycache__"))
    for module in tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["ext-modules"]:
        output = copy / (module["name"].replace(".", "/") + sysconfig.get_config_var("EXT_SUFFIX"))
        options = ["-shared", "-fPIC", "-g", "-O1", *_SANITIZERS, f"-I{sysconfig.get_path('include')}"]
        subprocess.run(["clang", *options, *module["sources"], "-o", output], cwd=ROOT, check=True)


def _fuzz_each(names, seconds, findings):
    """Instrumenting is slow and libFuzzer never returns, so each target gets a fork of this process."""
    with atheris.instrument_imports(include=["blockprot"]), redirect_stderr(io.StringIO()):
        from blockprot import kernels
        from tests.fuzz.targets import TARGETS

    assert kernels.BACKEND == "native" and Path(kernels.__file__).is_relative_to(Path.cwd())
    if unknown := set(names) - set(TARGETS):
        raise click.UsageError(f"There is no target {min(unknown)}; choose from {', '.join(TARGETS)}.")
    failed = False
    for name in names or TARGETS:
        options = [f"-max_total_time={seconds}", f"-artifact_prefix={findings}/{name}-", *_LIMITS]
        child = multiprocessing.get_context("fork").Process(
            target=_fuzz, args=(name, *TARGETS[name], findings, options)
        )
        child.start()
        child.join()
        output = Path(f"{name}.log").read_text(errors="replace")
        if child.exitcode:
            failed = True
            click.echo(f"{name}: FAILED\n" + "\n".join(output.splitlines()[-60:]))
        else:
            click.echo(f"{name}: {int(re.findall(r'Done ([0-9]+) runs', output)[-1]):,} inputs, no finding")
    return failed


def _fuzz(name, run, seeds, findings, options):
    with open(f"{name}.log", "wb") as log:
        for stream in (1, 2):
            os.dup2(log.fileno(), stream)
    logging.disable()
    corpus = Path(tempfile.mkdtemp())
    for number, seed in enumerate(seeds()):
        (corpus / str(number)).write_bytes(seed)
        run(seed)  # What is built on first use should not count against the time.

    def keeping(data):
        """libFuzzer itself saves only the inputs that crash or hang."""
        try:
            run(data)
        except Exception as error:
            Path(findings, f"{name}-{type(error).__name__}-{zlib.crc32(data):08x}").write_bytes(data)
            raise

    atheris.Setup([name, str(corpus), *options], keeping)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
