"""Running the command, and Python code, in a new process."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
COMMAND = [sys.executable, "-m", "streamlev"]


def run_cli(*arguments, **options):
    options = {"capture_output": True, "text": True, "timeout": 300} | options
    return subprocess.run([*COMMAND, *map(str, arguments)], check=False, **options)


def run_python(code, **environment):
    options = {"capture_output": True, "text": True, "env": os.environ | environment}
    return subprocess.run([sys.executable, "-c", code], check=True, **options)
