"""Other ways to estimate a field from a few sensors.

Each takes centred training frames `(T, N)` and a setting, and returns a function of readings `(T, N)` with NaN.
"""

import copy
import itertools
import time

import scipy.linalg
import torch
from torch import nn

RANKS, RIDGES = (2, 3, 5, 8, 16, 32, 64), (1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.3, 1.0)
LAGS = (12, 52)  # the second is that of SHRED's authors


def _read(y):
    """The sites `(T, M)` that each frame reads, and their readings."""
    sites = y.isfinite().nonzero()[:, 1].view(len(y), -1)
    return sites, y.gather(1, sites)


def principal_modes(x):
    _, sizes, right = torch.linalg.svd(x, full_matrices=False)
    return right.T, sizes / len(x) ** 0.5


def gappy_pod(x, modes, rank, ridge):
    basis = modes[0][:, :rank]

    def estimate(y):
        sites, values = _read(y)
        rows = basis[sites]
        gram = rows @ rows.mT + ridge * basis.square().sum(1).mean() * torch.eye(sites.shape[1])
        return (rows.mT @ torch.linalg.solve(gram, values[..., None]))[..., 0] @ basis.T

    return estimate


def optimal_interpolation(x, modes, ridge):
    covariance = (modes[0] * modes[1].square()) @ modes[0].T

    def estimate(y):
        sites, values = _read(y)
        among = covariance[sites[..., None], sites[:, None]]
        weights = torch.linalg.solve(among + ridge * among * torch.eye(sites.shape[1]), values)
        return (weights[:, None] @ covariance[sites])[:, 0]

    return estimate


def dmd_kalman(x, modes, rank, ridge):
    basis = modes[0][:, :rank]
    z = x @ basis
    F = torch.linalg.lstsq(z[:-1], z[1:]).solution.T
    Q, R = torch.cov((z[1:] - z[:-1] @ F.T).T), (x - z @ basis.T).var(0) + ridge * x.var(0)

    def estimate(y):
        means, P = [z.new_zeros(rank)], torch.cov(z.T)
        for sites, values in zip(*_read(y), strict=True):
            mean, P, H = F @ means[-1], F @ P @ F.T + Q, basis[sites]
            gain = torch.linalg.solve(H @ P @ H.T + R[sites].diag(), H @ P).T
            means.append(mean + gain @ (values - H @ mean))
            P = P - gain @ H @ P
            P = (P + P.T) / 2
        return torch.stack(means[1:]) @ basis.T

    return estimate


LINEAR = {
    "gappy POD": (gappy_pod, list(itertools.product(RANKS, RIDGES))),
    "optimal interpolation": (optimal_interpolation, [(ridge,) for ridge in RIDGES]),
    "DMD with a Kalman filter": (dmd_kalman, list(itertools.product(RANKS[3:], RIDGES[::2]))),
}


class Shred(nn.Module):
    """Williams, Zahn and Kutz's shallow recurrent decoder, in their sizes."""

    def __init__(self, x, sites, lags):
        super().__init__()
        self.sites, self.lags, self.spread, self.unit = sites, lags, x[:, sites].std(0), x.std()
        self.recurrent = nn.LSTM(len(sites), 64, 2, batch_first=True)
        hidden = [nn.Linear(64, 350), nn.Dropout(0.1), nn.ReLU(), nn.Linear(350, 400), nn.Dropout(0.1), nn.ReLU()]
        self.decoder = nn.Sequential(*hidden, nn.Linear(400, x.shape[1]))

    def windows(self, y):
        return nn.functional.pad(y[:, self.sites] / self.spread, (0, 0, self.lags - 1, 0)).unfold(0, self.lags, 1).mT

    def forward(self, windows):
        return self.unit * self.decoder(self.recurrent(windows)[0][:, -1])

    @torch.enable_grad()
    def rounds(self, x):
        """Train on and on, and yield after every twenty steps."""
        windows, optimiser = self.windows(x), torch.optim.Adam(self.parameters(), 1e-3)
        while True:
            self.train()
            for batch in torch.randint(len(x), (20, 64)):
                optimiser.zero_grad()
                ((self(windows[batch]) - x[batch]) / self.unit).square().mean().backward()
                optimiser.step()
            yield self.eval()


def shred(train, validation, sites, seconds):
    """The lags and the length of training are chosen in `seconds`. That network then goes on, on both parts."""
    both, best = torch.cat([train, validation]).float(), (torch.inf, None, 0)
    for lags in LAGS:
        end = time.process_time() + seconds / len(LAGS)
        for done, network in enumerate(Shred(train.float(), sites, lags).rounds(train.float()), 1):
            error = (network(network.windows(both)[len(train) :]) - validation).square().mean()
            best = (error, copy.deepcopy(network), done) if error < best[0] else best
            if time.process_time() > end:
                break
    *_, network = itertools.islice(best[1].rounds(both), 1 + best[2] // 4)
    return lambda y: network(network.windows(y.float())).to(y)


def qr_pivots(modes, budget):
    return scipy.linalg.qr(modes[0][:, :budget].T.numpy(), pivoting=True)[2][:budget].tolist()
