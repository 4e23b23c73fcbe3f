"""Find a neuron's spikes in its calcium trace, classically and with a trained model.

python scripts/calcium.py --train TRAIN.npz IN.npz OUT.npz
"""

import argparse

import numpy as np
import torch

from torch_sparse_kf import deconvolve
from unrolled import LearnedDeconvolution


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--train", required=True, help="holds `traces` and their recorded `spikes`, (cells, T)")
    parser.add_argument("--steps", type=int, default=1500, help="of training")
    parser.add_argument("traces", help="holds `traces`, (cells, T), with NaN where a reading is missing")
    parser.add_argument("output", help="gets `classical` and `learned`, in the same shape")
    options = parser.parse_args(argv)
    traces, known = torch.from_numpy(np.load(options.traces)["traces"]).float(), np.load(options.train)

    classical = deconvolve(traces)
    print("Each cell's decay a frame:", classical.decay.numpy().round(3))

    model = LearnedDeconvolution(lag=10).fit(known["traces"], known["spikes"], steps=options.steps)
    with torch.no_grad():
        np.savez(options.output, classical=classical.spikes.numpy(), learned=model(traces).numpy())


if __name__ == "__main__":
    main()
