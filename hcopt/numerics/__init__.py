"""Array types, rounding, and the call of HiGHS."""
