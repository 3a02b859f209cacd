"""Difference in differences.

`reading` finds who is seen when, with `periods` and `adoption`. `design` chooses the units that
each cohort is compared with, `contrasts` estimates each comparison, and `effects` averages them.
"""
