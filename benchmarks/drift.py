"""How soon a tuned arm is back at its old error, after it has warmed up or picked up a payload.

Each arm learns as in arms.py, and is not told its payload. Copies of it then make the same seven
moves with learning on. The cells are the RMS error of the last four, over that of an unchanged arm.
"""

import argparse
from copy import deepcopy

import numpy as np
from arms import GEARED, MOVE, PAUSE, Ours, moves
from mishaps import warmed_up
from tables import print_header, print_row


def errors(name: str) -> list[float]:
    """Return that error in mrad: unchanged, warm, and with the payload."""
    spec, found = GEARED[name], []
    tuned = warmed_up(spec, law := Ours(spec, 0, {})), law
    for warm, loaded in ((False, False), (True, False), (False, True)):
        (arm, law), squares = deepcopy(tuned), []
        arm.warming = warm
        for reference in moves(spec, 7 * (MOVE + PAUSE), 7):
            squares.append((arm.q - reference[0]) ** 2)
            arm.step(law(arm.x, reference, True), loaded)
        found.append(1e3 * np.sqrt(np.mean(squares[3 * (MOVE + PAUSE) * spec.rate :])))
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--arms", nargs="+", choices=GEARED, default=list(GEARED))
    print_header("arm", "unchanged, mrad", "warm", "with a payload")
    for name in parser.parse_args().arms:
        before, *after = errors(name)
        print_row([name, f"{before:.2f}", *(f"{error / before:.2f}" for error in after)])
