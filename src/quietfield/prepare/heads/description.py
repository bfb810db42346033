"""What a result says of its head model."""

from dataclasses import dataclass, field

from quietfield.base.records import SPARSE


@dataclass(frozen=True, kw_only=True)
class HeadDescription:
    """A description of the head model.

    `kind` is sphere, template, subject, or names the user's own BEM or table. `meg` is the MEG
    model used within the template or the subject's head. `residual_mm` is the residual of the fit
    to the head points, and `fitted_to` describes those points in words. `cortex` is own or
    template, if the sources lie on a cortex.
    """

    kind: str
    center_mm: tuple[float, float, float] | None = field(default=None, metadata=SPARSE)
    radius_mm: float | None = field(default=None, metadata=SPARSE)
    brain_radius_mm: float | None = field(default=None, metadata=SPARSE)
    points: int | None = field(default=None, metadata=SPARSE)
    interpolated: bool | None = field(default=None, metadata=SPARSE)
    source_space: str | None = field(default=None, metadata=SPARSE)
    cortex: str | None = field(default=None, metadata=SPARSE)
    meg: str | None = None
    residual_mm: float | None = None
    fitted_to: str | None = field(default=None, metadata=SPARSE)
    exact: bool = False
