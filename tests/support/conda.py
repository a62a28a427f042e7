"""Programs from conda-forge that are newer than Debian's. Without micromamba, a test skips."""

import json
import re
import shutil
import subprocess

import pytest


def _micromamba(*arguments):
    command = shutil.which("micromamba") or pytest.skip("needs micromamba, from conda-forge")
    channel = ["--override-channels", "-c", "conda-forge"]
    return subprocess.check_output([command, *arguments, *channel], text=True)


def python_versions():
    """The released series that have a shared library, such as "3.14", newest first."""
    packages = json.loads(_micromamba("search", "--json", "libpython"))["result"]["pkgs"]
    releases = (re.fullmatch(r"3\.(\d+)\.\d+", package["version"]) for package in packages)
    minors = {int(release[1]) for release in releases if release}
    return [f"3.{minor}" for minor in sorted(minors, reverse=True)]


def create(prefix, *packages):
    _micromamba("create", "--quiet", "--yes", "--prefix", prefix, *packages)
    return prefix
