"""What an operator declares about itself, so that no code has to ask for its class."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple


class Properties(NamedTuple):
    """Promises of an operator, held in `A.properties`. A promise that is left out costs speed, never correctness.

    Attributes:
        instrument: What measures like this, such as "mri", "snapshot" or "hadamard". `auto` chooses by it.
        orthonormal_rows: `A A^H = I`, but for rows that are zero.
        disjoint_rows: No entry of `x` is seen by two rows. Then `A P A^H` is diagonal for any diagonal `P`, and a data
            step has a closed form.
        mixes: Each row sees every pixel, and the rows together see an equal share of any image.
        centred: The rows do not all repeat the signal's mean, as 0/1 patterns do.
        explicit: It holds its entries, so `matrix` costs nothing.
        identity: It only reshapes.
        linear: False for a nonlinear measurement, which has no adjoint.
        ill_conditioned: Its gains span decades in a way that `precondition` does not even out, as a blur's do.
        sequential: Its rows are successive instants, as the samples of a sound are.
        shared_support: Its signal `(C, K)` is no picture, but `C` vectors that are zero in the same places.
        leading_axis: What the first axis of images `(C, H, W)` is: "time", as in a snapshot; "channels", which share
            their edges as colours do; or "depth". Unless it is declared, three planes are channels and others depth.

    Examples:
        >>> from torch_sparse_kf.operators import PixelMask, Wavelet
        >>> (PixelMask((8, 8)) @ Wavelet((8, 8))).properties.orthonormal_rows
        True
    """

    instrument: str | None = None
    orthonormal_rows: bool = False
    disjoint_rows: bool = False
    mixes: bool = False
    centred: bool = False
    explicit: bool = False
    identity: bool = False
    linear: bool = True
    ill_conditioned: bool = False
    sequential: bool = False
    shared_support: bool = False
    leading_axis: Literal["time", "channels", "depth"] | None = None


def composed(outer: Properties, inner: Properties) -> Properties:
    """What holds of `outer @ inner`."""
    return Properties(
        instrument=outer.instrument if inner.identity else None,
        orthonormal_rows=outer.orthonormal_rows and inner.orthonormal_rows,
        disjoint_rows=outer.disjoint_rows and inner.disjoint_rows,
        mixes=outer.mixes and inner.identity,
        centred=outer.centred and inner.identity,
        sequential=outer.sequential,
        shared_support=outer.shared_support and inner.identity,
        identity=outer.identity and inner.identity,
        linear=outer.linear and inner.linear,
        ill_conditioned=outer.ill_conditioned or inner.ill_conditioned,
        leading_axis=inner.leading_axis or outer.leading_axis,
    )


def common(promises: Sequence[Properties]) -> Properties:
    """What holds of a batch whose samples have these."""
    shared = Properties._make(each[0] if len({*each}) == 1 else False for each in zip(*promises, strict=True))
    names: dict[str, Any] = {name: getattr(shared, name) or None for name in ("instrument", "leading_axis")}
    return shared._replace(**names, ill_conditioned=any(each.ill_conditioned for each in promises), explicit=False)


def scaled(inner: Properties) -> Properties:
    """What holds of a multiple of an operator."""
    return inner._replace(orthonormal_rows=False, explicit=False, identity=False)
