"""Converting between units as the CF conventions write them."""

import warnings
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

from histmatch._errors import MissingExtraError

if TYPE_CHECKING:
    from pint import UnitRegistry


class Conversion(NamedTuple):
    """A value becomes ``value * factor + offset``. A difference takes only the factor."""

    factor: float = 1.0
    offset: float = 0.0


@cache
def _registry() -> "UnitRegistry":
    try:
        import pint

        users = pint.get_application_registry().get()
        with warnings.catch_warnings(action="ignore"):
            from cf_xarray.units import units
    except ImportError:
        raise MissingExtraError("converting units", "netcdf") from None
    pint.set_application_registry(users)  # which that import has replaced
    return units


@cache
def conversion(source: str, destination: str) -> Conversion | None:
    """Return how to convert, or None if that cannot be done. Unstated units are taken to agree."""
    if not source or not destination or source.split() == destination.split():
        return Conversion()
    registry = _registry()
    try:
        zero, one = (_converted(registry, value, source, destination) for value in (0.0, 1.0))
    except Exception:  # A text that is no unit fails in too many ways to list.
        return Conversion() if source.casefold() == destination.casefold() else None
    return Conversion(float(f"{one - zero:.13g}"), float(f"{zero:.13g}"))


def _converted(registry: "UnitRegistry", value: float, source: str, destination: str) -> float:
    """Convert one value. Either unit may begin with a factor, as ``1e-3`` and ``1e3 m3`` do."""
    given = registry(source)
    wanted = registry(destination)
    given = registry.Quantity(given)
    wanted = registry.Quantity(wanted)
    quantity = registry.Quantity(value * float(given.magnitude), given.units)
    return float(quantity.to(wanted.units).magnitude) / float(wanted.magnitude)


def is_rate(units: str) -> bool:
    """Tell whether the units are per time."""
    try:
        return bool(_registry().Quantity(_registry()(units)).dimensionality["[time]"] < 0)
    except MissingExtraError:
        raise
    except Exception:
        return False
