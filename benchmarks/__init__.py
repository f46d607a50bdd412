"""Scripts behind the published timings. Run one as `python -m benchmarks.NAME`."""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")  # every contestant gets one thread
