"""Timing contestants in turn, and printing how they compare."""

import time

import numpy as np


def in_turn(contestants, repeats, barrier=lambda: None):
    """Each contestant's median seconds and last answer. Turns alternate, to share the noise."""
    seconds, answers = {name: [] for name in contestants}, {}
    for _ in range(repeats):
        for name, run in contestants.items():
            barrier()
            started = time.perf_counter()
            answers[name] = run()
            barrier()
            seconds[name].append(time.perf_counter() - started)
    return {name: float(np.median(times)) for name, times in seconds.items()}, answers


def print_race(work, seconds):
    """One line with distinv's ratio to the fastest peer, and then everyone's time."""
    peers = {name: value for name, value in seconds.items() if name != "distinv"}
    fastest = min(peers, key=peers.get)
    print(f"{work}: {peers[fastest] / seconds['distinv']:.2f}× {fastest}")
    print("    " + ", ".join(f"{name} {1e3 * value:,.1f} ms" for name, value in seconds.items()))


def require(holds, message):
    if not holds:
        raise SystemExit(f"the answers differ: {message}")
