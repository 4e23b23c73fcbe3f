"""The family of models for readings of the sites themselves."""

from torch_sparse_kf import fit_field
from torch_sparse_kf._checks import counted
from unrolled.learning.recordings import Fitted, Recording


def fit_sites(
    train: list[Recording], validation: list[Recording], *, noise_var: float | None, seconds: float, seed: int
) -> Fitted | None:
    """A `FieldKalman`, whose options are chosen on the validation part."""
    series, held_out = ([each.y for each in part] for part in (train, validation))
    field = fit_field(series, held_out, noise_var=noise_var, seconds=seconds, seed=seed)
    (modes, lags), (kinds, period, _) = field.F.shape, field.season.shape
    parts = [f"{counted(modes, 'mode')} with an autoregression of order {lags // modes}"]
    parts += [f"a season of {period} frames" + f" in {kinds} kinds" * (kinds > 1)] * (period > 1)
    parts += ["heavy tails"] * bool(field.dof) + [f"on the readings to the power {field.power:g}"] * (field.power != 1)
    slope = field.mean.abs() ** (1 / field.power - 1) / field.power  # of a reading, against its power
    return Fitted(field, ", ".join(parts), float((slope.square() * field.noise_var).mean()))
