"""Fuzzes our parsers with atheris, with the C under ASan and UBSan. Run it as `python -m tools.fuzz`.

It needs clang, and `pip install atheris`. An input that fails is kept in tests/fuzz/findings, where the tests
replay it.
"""

import logging
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import tomllib
from pathlib import Path

import atheris
import click

ROOT = Path(__file__).resolve().parents[1]

_SANITIZERS = ("-fsanitize=address,undefined,fuzzer-no-link", "-fno-sanitize-recover=all")
_LIMITS = ("-timeout=25", "-rss_limit_mb=1536", "-malloc_limit_mb=256", "-max_len=8192")


@click.command(help=__doc__)
@click.argument("names", nargs=-1)
@click.option("--seconds", default=30, show_default=True, help="For each target.")
def main(names, seconds):
    from tests.fuzz.targets import FINDINGS, TARGETS

    if unknown := set(names) - set(TARGETS):
        raise click.UsageError(f"There is no target {min(unknown)}; choose from {', '.join(TARGETS)}.")
    FINDINGS.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        _build(Path(folder))
        passed = [
            _run(Path(folder), name, TARGETS[name][1](), FINDINGS, seconds) for name in names or TARGETS
        ]
    sys.exit(not all(passed))


def _build(copy):
    for part in ("blockprot", "tests", "tools"):
        shutil.copytree(ROOT / part, copy / part, ignore=shutil.ignore_patterns("*.so", "__pycache__"))
    for module in tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["ext-modules"]:
        output = copy / (module["name"].replace(".", "/") + sysconfig.get_config_var("EXT_SUFFIX"))
        options = ["-shared", "-fPIC", "-g", "-O1", *_SANITIZERS, f"-I{sysconfig.get_path('include')}"]
        subprocess.run(["clang", *options, *module["sources"], "-o", output], cwd=ROOT, check=True)


def _run(copy, name, seeds, findings, seconds):
    corpus = copy / f"corpus-{name}"
    corpus.mkdir()
    for number, seed in enumerate(seeds):
        (corpus / str(number)).write_bytes(seed)
    environment = os.environ | {
        "LD_PRELOAD": str(Path(atheris.path(), "asan_with_fuzzer.so")),
        "ASAN_OPTIONS": "detect_leaks=0",
        "PYTHONMALLOC": "malloc",  # so that ASan sees the ends of small buffers too
        "TMPDIR": str(copy),
    }
    options = [f"-max_total_time={seconds}", f"-artifact_prefix={findings}/{name}-", *_LIMITS]
    command = [sys.executable, "-c", f"from tools.fuzz import fuzz; fuzz({name!r})", corpus, *options]
    done = subprocess.run(command, cwd=copy, env=environment, stdin=subprocess.DEVNULL, capture_output=True)
    output = (done.stdout + done.stderr).decode(errors="replace")
    if done.returncode:
        click.echo(f"{name}: FAILED\n" + "\n".join(output.splitlines()[-60:]))
    else:
        click.echo(f"{name}: {int(re.findall(r'Done ([0-9]+) runs', output)[-1]):,} inputs, no finding")
    return not done.returncode


def fuzz(name):
    """Runs in the sanitized copy."""
    with atheris.instrument_imports(include=["blockprot"]):
        from blockprot import kernels
        from tests.fuzz.targets import TARGETS

    assert kernels.BACKEND == "native" and Path(kernels.__file__).is_relative_to(Path.cwd())
    logging.disable()
    run, seeds = TARGETS[name]
    for seed in seeds():  # What is imported or built on first use should not count against the time.
        run(seed)
    atheris.Setup(sys.argv, run)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
