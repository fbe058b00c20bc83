"""Run one measurement in a fresh process, so that its time and peak memory are its own."""

import multiprocessing
import os
import resource
import warnings


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def isolated(function, *arguments, threads=None, limit=None):
    """The function's dict, with `peak_mb`; None if it fails or takes more than `limit` seconds."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ[name] = str(threads or len(os.sched_getaffinity(0)))
    os.environ["JAXMFGP_NO_CACHE"] = "1"  # so a first fit includes compilation
    process = context.Process(target=_measure, args=(sender, function, arguments))
    process.start()
    sender.close()
    try:
        if not receiver.poll(limit):
            return None
        result = receiver.recv()
        process.join(10)
        return result
    except EOFError:
        return None
    finally:
        process.kill()
        process.join()


def show(label, result):
    cells = [f"{name} {value:.6g}" for name, value in (result or {}).items()]
    print(f"{label:44}", ", ".join(cells) or "did not finish", flush=True)


def _measure(sender, function, arguments):
    with warnings.catch_warnings(action="ignore"):
        sender.send(function(*arguments) | {"peak_mb": round(peak_megabytes())})
