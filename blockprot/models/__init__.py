"""Dependability models: what a protection design loses and costs. Amounts are bytes, seconds and dollars."""
