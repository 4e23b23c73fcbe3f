"""Race every peer on the same problems, to the same accuracy, with the same cores. Needs the `bench` extra."""

import argparse
import importlib
import os
import statistics
import tempfile
import time

GROUPS = ("lasso", "single_lasso", "window", "bpdn_df", "dual_tree", "kalman", "training_step")


def timed(run, wait):
    wait()
    start = time.perf_counter()
    result = run()
    wait()
    return time.perf_counter() - start, result


def race_once(race, rounds, seconds, wait):
    """Each runner's times. Runners take turns, so that a change in the machine's speed falls on all alike."""
    runners = {"ours": race.ours} | race.peers
    times = {name: [] for name in runners}
    for name, run in runners.items():
        if not (error := race.error(run())) <= race.tolerance:
            raise SystemExit(f"{race.name}: {name} is off by {error:.2g}, over the tolerance {race.tolerance:.2g}")
    for _ in range(rounds):
        for name, run in runners.items():
            time.sleep(0.2)  # lets the last runner's threads stop spinning
            deadline = time.perf_counter() + seconds
            while time.perf_counter() < deadline:
                times[name].append(timed(run, wait)[0])
    return times


def report(race, times):
    print(race.name)
    ours = statistics.median(times["ours"])
    for name, samples in times.items():
        low, median, high = statistics.quantiles(samples, n=4, method="inclusive")
        ratio = "" if name == "ours" else f"{median / ours:6.1f}x"
        print(
            f"  {name:30} {1e3 * median:9.3f} ms  (quartiles {1e3 * low:.3f} to {1e3 * high:.3f})  {ratio}", flush=True
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", default=GROUPS, metavar="GROUP", help=", ".join(GROUPS))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=0.3, help="for each runner in each round")
    parser.add_argument("--warm", action="store_true", help="keep the cache of compiled kernels")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as cache:
        if not options.warm:
            os.environ["NUMBA_CACHE_DIR"] = cache
        import torch
        from numba.core import event

        wait = torch.cuda.synchronize if options.device.startswith("cuda") else lambda: None
        print(f"torch {torch.__version__} on {options.device}, {torch.get_num_threads()} threads")
        for group in options.groups:
            with torch.no_grad(), event.install_recorder("numba:compile") as compilations:
                for race in importlib.import_module(f"races.{group}").races(options.device):
                    report(race, race_once(race, options.rounds, options.seconds, wait))
            print(
                f"  compiling our kernels, once for each installation: {own_compile_time(compilations.buffer):.1f} s\n"
            )


def own_compile_time(events):
    """The time inside our outermost compilations; some peers use numba too."""
    total, depth, last = 0.0, 0, 0.0
    for moment, happening in events:
        if str(happening.data["dispatcher"].py_func.__module__).startswith("torch_sparse_kf"):
            total += (moment - last) * (depth > 0)
            depth, last = depth + (1 if happening.is_start else -1), moment
    return total


if __name__ == "__main__":
    main()
