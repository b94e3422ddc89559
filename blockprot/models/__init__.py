"""Dependability models: what a protection design loses and costs. Amounts are bytes, seconds and dollars."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
