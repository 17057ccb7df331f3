"""python -m benchmarks.usgs_accuracy: how many of the true spectra `solve` finds in the USGS library."""

import unrolled
from benchmarks.data import usgs_library
from unrolled.core.metrics import relative_error, support_recovery
from unrolled.data import DataSpec, Problem

A = usgs_library()
print("noise, k    found: given k   NNLS    mean error: without k   NNLS")
for snr_db, k in [(50, 3), (50, 5), (40, 3), (40, 5)]:
    x, Y, _ = Problem(DataSpec(k=k, magnitudes="simplex", snr_db=snr_db), 0, A).draw("test", 0, 500)
    given, blind, plain = (
        unrolled.solve(A, Y, **options).x for options in ({"k": k}, {}, {"method": "nnls"})
    )
    found = [support_recovery(each, x).mean() for each in (given, plain)]
    errors = [relative_error(each, x).mean() for each in (blind, plain)]
    print(f"{snr_db} dB, {k} {found[0]:17.3f} {found[1]:6.3f} {errors[0]:24.3f} {errors[1]:6.3f}")
