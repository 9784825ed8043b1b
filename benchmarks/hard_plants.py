"""The default design against LQR on your plant files: python benchmarks/hard_plants.py FILE.json ...

Each starts from 0.1 in every state. The LQR has Q = I and the largest R, in tenths of a decade, with which it is within
2% for good by the design's certified time, to which the time of any modes that are left alone is added.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
from scipy.linalg import expm, solve_continuous_are

import netquant


def lqr_figures(A, B, x0, seconds):
    """The settling time and peak input of that LQR, or of the soonest one if none is in time."""
    times, found = np.append(0, np.geomspace(1e-5 * seconds, 1e5 * seconds, 400)), []
    for R in np.logspace(8, -8, 161):
        try:
            K = -B.T @ solve_continuous_are(A, B, np.eye(len(A)), R * np.eye(B.shape[1])) / R
        except np.linalg.LinAlgError:
            continue
        x = expm(times[:, None, None] * (A + B @ K)) @ x0
        late = times[~(np.linalg.norm(x, axis=1) <= 0.02 * np.linalg.norm(x0))].max()
        found.append((max(late, seconds), np.linalg.norm(x @ K.T, axis=1).max()))
        if late <= seconds:
            break
    return min(found)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| plant | modes | certified | time | peak input | LQR: time | peak input | ratio | names LQR |")
    print("| --- " * 9 + "|")
    for path in map(Path, sys.argv[1:]):
        A, B = (np.array(json.loads(path.read_text())[key], float) for key in "AB")
        x0 = np.full(len(A), 0.1)
        found = netquant.design({"plant": {"file": path, "x0": x0}, "run": {"advice": False}}).summary
        left = [-pole for pole, _ in found["exponential_modes"]]
        seconds = (found["settling_bound"] or 0) + (4 / min(left) if left else 0)
        cells = [path.stem, f"{len(A) - len(left)} of {len(A)}", found["certified"], seconds, found["peak_input"]]
        if found["certified"]:
            time, peak = lqr_figures(A, B, x0, seconds)
            cells += [time, peak, found["peak_input"] / peak]
        cells += ["-"] * (8 - len(cells)) + [any("use LQR" in text for text in found["warnings"])]
        print("| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |")
