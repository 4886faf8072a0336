"""How the procedures of earlier releases differ from today's. All of it is here."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Procedure:
    """The steps that a fit takes. Today's takes them all."""

    refines_by_error: bool = True
    """Refine the search until the mean's error is small, from warm starts."""
    newton_search: bool = True
    """On a large panel, solve the search's points by Newton steps alone."""
    basin_mean: bool = True
    """Report the basin's mean. If not, see `estimation.legacy.minimum`."""
    sign_bootstrap: bool = True
    """Bootstrap by random signs. If not, see `estimation.legacy.bootstrap`."""
    smooth_columns: bool = True
    """Correct the moments for regressors and instruments that are smooth in space."""
    order_free: bool = True
    """Standardise and difference along axes that ignore the order of the columns."""
    leverage: bool = True
    """Add to the covariance what the units' leverage hides."""


TODAY = Procedure()
COARSE = replace(TODAY, refines_by_error=False)
"""``search="coarse"``: version 0.2.0."""
MINIMUM = Procedure(**dict.fromkeys(vars(TODAY), False))
"""``smooth=False``: version 0.1.0."""
