"""The rival lasso solvers in our convention, `1/2 |y - A z|^2 + lam |z|_1`, and a judge that uses none of our code."""

import numpy as np

GAP = 1e-6


def lars(A, y, lam):
    from sklearn.linear_model import lars_path

    return lars_path(A, y, alpha_min=lam / len(y), method="lasso", max_iter=10_000, return_path=False)[2]


def celer(A, y, lam, tol, start=None):
    from celer import celer_path

    # The function beneath celer.Lasso, without the estimator's checks.
    options = {"tol": tol, "max_iter": 200, "max_epochs": 200_000, "prune": True, "coef_init": start}
    return celer_path(A, y, "lasso", alphas=[lam / len(y)], **options)[1][:, 0]


def skglm(A, y, lam, tol, start=None):
    from skglm.datafits import Quadratic
    from skglm.penalties import L1
    from skglm.solvers import AndersonCD

    warm = () if start is None else (start.copy(), A @ start)
    solver = AndersonCD(tol=tol, max_iter=200, max_epochs=200_000, fit_intercept=False)
    return solver.solve(A, y, Quadratic(), L1(lam / len(y)), *warm)[0]


def coordinate_descent(A, y, lam, tol):
    from sklearn.linear_model import lasso_path

    return lasso_path(A, y, alphas=[lam / len(y)], tol=tol, max_iter=200_000, precompute=False, copy_X=False)[1][:, 0]


def judge(problems, lam, exact=lars):
    """A function from solutions of the pairs `(A, y)` to their largest relative duality gap.

    The dual point is the exact one, so a solver need only be accurate, and does not have to prove it.
    """
    floors = []
    for A, y in problems:
        residual = y - A @ exact(A, y, lam)
        dual = residual * min(1.0, lam / np.abs(A.T @ residual).max())
        floors.append(dual @ y - dual @ dual / 2)

    def worst_gap(solutions):
        arrays = (z.cpu().numpy().ravel() if hasattr(z, "cpu") else z for z in solutions)
        pairs = zip(problems, arrays, strict=True)
        objectives = [np.square(y - A @ z).sum() / 2 + lam * np.abs(z).sum() for (A, y), z in pairs]
        return float(np.max(1 - np.divide(floors, objectives)))

    return worst_gap
