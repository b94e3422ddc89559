"""Money, rates and shares as a report writes them."""

from blockprot.units import format_size


def format_money(dollars: float) -> str:
    """Whole dollars, with cents only for small amounts."""
    return f"${dollars:,.2f}" if 0 < abs(dollars) < 99.995 else f"${dollars:,.0f}"


def format_money_short(dollars: float) -> str:
    """Three significant digits: ``$852k`` or ``$11.8M``."""
    for suffix, unit in (("B", 1e9), ("M", 1e6), ("k", 1e3)):
        if abs(dollars) >= 0.9995 * unit:
            return f"${float(f'{dollars / unit:.3g}'):,g}{suffix}"
    return format_money(dollars).removesuffix(".00")


def format_rate(bytes_per_second: float) -> str:
    return f"{format_size(bytes_per_second)}/s"


def format_percent(share: float) -> str:
    return "<0.1%" if 0 < share < 0.0005 else f"{share:,.1%}"
