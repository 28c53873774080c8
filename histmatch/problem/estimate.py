"""A Monte Carlo figure with its error."""

from typing import Any, NamedTuple


class Estimate(NamedTuple):
    """A value and its standard error. It scales, orders and formats as its value does."""

    value: float
    standard_error: float

    def __float__(self) -> float:
        return float(self.value)

    def __str__(self) -> str:
        return f"{self.value:.3g} ± {self.standard_error:.2g}"

    def __format__(self, specification: str) -> str:
        return format(self.value, specification) if specification else str(self)

    def __mul__(self, factor: Any) -> "Estimate":
        return Estimate(self.value * factor, self.standard_error * abs(factor))

    def __rmul__(self, factor: object) -> "Estimate":
        return self.__mul__(factor)

    def __truediv__(self, divisor: float) -> "Estimate":
        return self * (1 / divisor)

    def __lt__(self, other: Any) -> bool:
        return self.value < float(other)

    def __le__(self, other: Any) -> bool:
        return self.value <= float(other)

    def __gt__(self, other: Any) -> bool:
        return self.value > float(other)

    def __ge__(self, other: Any) -> bool:
        return self.value >= float(other)
