"""The one place where HiGHS is started."""

import threading

import highspy


def run_highs(model: highspy.Highs) -> None:
    """HiGHS keeps a scheduler for each thread that calls it. On Windows a thread that ends with one can deadlock.

    So any thread but the main one gives it up after each run, as in highspy's own `startSolve`.
    """
    try:
        model.run()
    finally:
        if threading.current_thread() is not threading.main_thread():
            highspy.Highs.resetThreadScheduler(False)
