# Each target sets up all that it needs: see tools/run.
.PHONY: demo demo-complex test test-complex lint benchmark
.NOTPARALLEL:

PYTEST = env XDG_CACHE_HOME="$(CURDIR)/.cache" python -m pytest -q
ON_RANKS = $(PYTEST) -p no:cacheprovider -m
# With more ranks than cores each message takes milliseconds, so three ranks get a selection.
ON_THREE = -k "(agreement or conformity or boundary or output or other_meshes) and not high_degrees"

demo:
	tools/run demo mpiexec -n 2 python demos/mixed_poisson.py
	tools/run demo mpiexec -n 2 python demos/maxwell.py

demo-complex:
	tools/run --complex demo mpiexec -n 2 python demos/maxwell_time_harmonic.py

test:
	tools/run test $(PYTEST) -n 2
	tools/run test mpiexec -n 2 $(ON_RANKS) parallel
	tools/run test mpiexec -n 3 $(ON_RANKS) parallel $(ON_THREE)

test-complex:
	tools/run --complex test $(PYTEST) -n 2 -m complex -k "not iterations_depend"
	tools/run --complex test mpiexec -n 2 $(ON_RANKS) "complex and parallel" -k "mixed or rectangular"

lint:
	tools/run test python -m ruff check .
	tools/run test python -m ruff format --check .
	tools/run test python -m mypy

benchmark:
	tools/run benchmark python benchmarks/bases.py
	tools/run benchmark python benchmarks/operators.py
	tools/run benchmark python benchmarks/programs.py
	tools/run benchmark python benchmarks/solvers.py
	tools/run --complex benchmark python benchmarks/solvers.py --part waves
	tools/run benchmark python benchmarks/reading.py
