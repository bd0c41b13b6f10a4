"""Run one command under a time cap and a memory cap, and print its time, peak memory and output as JSON.

    python -m bench.launch SECONDS BYTES COMMAND...

The launcher is a separate process because the peak memory reported for a child starts from its parent's.
The harness holds gigabytes at times, whereas the launcher holds less than any contestant.
"""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress

import psutil


def launch(command: list[str], max_seconds: float, max_bytes: float) -> dict[str, object]:
    with tempfile.TemporaryFile("w+") as stdout, tempfile.TemporaryFile("w+") as stderr:
        start = time.perf_counter()
        child = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr)
        exceeded: list[str] = []
        watch = (psutil.Process(child.pid), start + max_seconds, max_bytes, exceeded)
        threading.Thread(target=_enforce, args=watch, daemon=True).start()
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - start
        stdout.seek(0)
        stderr.seek(0)
        return {
            "seconds": seconds,
            "peak_bytes": usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024),
            "exceeded": exceeded[0] if exceeded else None,
            "status": os.waitstatus_to_exitcode(status),
            "stdout": stdout.read(),
            "stderr": stderr.read(),
        }


def _enforce(child: psutil.Process, deadline: float, max_bytes: float, exceeded: list[str]) -> None:
    with suppress(psutil.NoSuchProcess):  # It finished within the caps.
        while time.perf_counter() < deadline and child.memory_info().rss < max_bytes:
            time.sleep(0.1)
        exceeded.append("time" if time.perf_counter() >= deadline else "memory")
        child.kill()


if __name__ == "__main__":
    print(json.dumps(launch(sys.argv[3:], float(sys.argv[1]), float(sys.argv[2]))))
