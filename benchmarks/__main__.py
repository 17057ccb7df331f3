"""Run the races and print the ratios."""

import resource

from benchmarks.race import race
from benchmarks.works import WORKS

for build in WORKS.values():
    work = build()
    for threads in (1, 2):
        us, *peers = race(work, threads, rounds=2)
        for each in (us, *peers):
            ms = 1e3 * each.time / len(work.Y)
            print(f"{work.name}, {threads} threads, {each.name}: {ms:.2f} ms, {each.share_right:.1%} right")
        best = min(each.time for each in peers if each.counts)
        print(f"ratio {best / us.time:.1f}, target {work.target}")
print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")
