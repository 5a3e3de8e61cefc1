"""The built-in limiters, in the form that needs no division."""

import math
from collections.abc import Collection

import dafw


def _between(value: float, back: float, ahead: float) -> float:
    # Clamps to the range from zero to the smaller difference, which is just zero if their signs differ.
    return min(max(value, min(0.0, max(back, ahead))), max(0.0, min(back, ahead)))


def _half_koren(back: float, ahead: float) -> float:
    return _between((back + 2 * ahead) * (1 / 6), back, ahead)


def _half_central(back: float, ahead: float) -> float:
    return _between((back + ahead) / 4, back, ahead)


class Koren(dafw.Limiter):
    """Koren's limiter: third order where the field is smooth."""

    needs_no_copies = True

    @staticmethod
    def slope(back: float, ahead: float) -> float:
        return 2 * _half_koren(back, ahead)


class Unlimited(dafw.Limiter):
    """The third-order upwind-biased scheme with no limiting. It goes negative."""

    needs_no_copies = True

    @property
    def keeps(self) -> Collection[str]:
        return ()

    @staticmethod
    def slope(back: float, ahead: float) -> float:
        return (back + 2 * ahead) * (1 / 3)


class Upwind(dafw.Limiter):
    """First-order upwinding."""

    needs_no_copies = True

    @staticmethod
    def slope(back: float, ahead: float) -> float:
        return 0.0


class Minmod(dafw.Limiter):
    """The minmod limiter: the most diffusive of second order."""

    needs_no_copies = True

    @staticmethod
    def slope(back: float, ahead: float) -> float:
        return max(min(back, ahead), min(0.0, max(back, ahead)))


class Superbee(dafw.Limiter):
    """Roe's superbee limiter: the sharpest of second order."""

    needs_no_copies = True

    @staticmethod
    def slope(back: float, ahead: float) -> float:
        sign = math.copysign(1.0, back)
        back, ahead = abs(back), sign * ahead
        return sign * max(0.0, max(min(2 * ahead, back), min(ahead, 2 * back)))


class VanLeer(dafw.Limiter):
    """Van Leer's smooth limiter: the harmonic mean of the two differences."""

    needs_no_copies = True

    @staticmethod
    def slope(back: float, ahead: float) -> float:
        return (back * abs(ahead) + abs(back) * ahead) / (abs(back) + abs(ahead) + 1e-300)


class MonotonisedCentral(dafw.Limiter):
    """The monotonised central limiter."""

    needs_no_copies = True

    @staticmethod
    def slope(back: float, ahead: float) -> float:
        return 2 * _half_central(back, ahead)


# A face value takes half the slope, so the kernels skip the doubling. These give the same bits fused or not.
HALF_SLOPES = {Koren.slope: _half_koren, MonotonisedCentral.slope: _half_central}
