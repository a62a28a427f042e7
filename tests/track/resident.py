"""Prints the most resident bytes that writing some steps adds to this process.

python resident.py STEPS.npy ARCHIVE OPTIONS_AS_JSON FIELDS
"""

import json
import re
import sys
from pathlib import Path

import numpy as np

import tuckerstream as ts


def status(key):
    return 1024 * int(re.search(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def main(steps, path, options, fields):
    values = np.load(steps)
    with ts.Writer(path, **json.loads(options)) as writer:
        before, code = status("VmRSS"), status("RssFile")
        for step in values:
            writer.push({f"x{k}": step for k in range(int(fields))})
    # The libraries' code is paged in as it first runs, and does not count towards the limit.
    print(status("VmHWM") - before - (status("RssFile") - code))


if __name__ == "__main__":
    main(*sys.argv[1:])
