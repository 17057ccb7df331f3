"""What each option and pair of options costs, beside the plain call and beside SciPy or HiGHS."""
