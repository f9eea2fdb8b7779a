# Each target sets up all that it needs: see tools/run.
.PHONY: demo demo-complex test test-slow test-ranks test-complex test-all lint benchmark benchmark-quick
.NOTPARALLEL:

PYTEST = env XDG_CACHE_HOME="$(CURDIR)/.cache" python -m pytest -q
ON_WORKERS = $(PYTEST) -n 2 --dist worksteal
# An error in MPI ends the process, and its message would be lost if pytest captured it.
ON_RANKS = $(PYTEST) -p no:cacheprovider --capture=sys
# With more ranks than cores a solve is up to ten times slower, so 3 ranks skip the long ones.
ON_THREE = not (solvers or periodic_solves or periodic_modes or periodic_devices \
	or indicators and slow) \
	or drop_in or linear_problem or lifetimes or around_a_hole or periodic_basis or without_cells

demo:
	tools/run demo mpiexec -n 2 python demos/mixed_poisson.py
	tools/run demo mpiexec -n 2 python demos/maxwell.py

demo-complex:
	tools/run --complex demo mpiexec -n 2 python demos/maxwell_time_harmonic.py
	tools/run --complex demo python demos/band_diagram.py
	tools/run --complex demo mpiexec -n 2 python demos/s_parameters.py

test:
	tools/run test $(ON_WORKERS) -m "not slow"

test-slow:
	tools/run test $(ON_WORKERS) -m slow

test-ranks:
	tools/run test mpiexec -n 2 $(ON_RANKS) -m parallel
	tools/run test mpiexec -n 3 $(ON_RANKS) -m parallel -k "$(ON_THREE)"

test-complex:
	tools/run --complex test $(ON_WORKERS) -m complex
	tools/run --complex test mpiexec -n 2 $(ON_RANKS) -m "complex and parallel"

test-all: test test-slow test-ranks test-complex

lint:
	tools/run test python -m ruff check .
	tools/run test python -m ruff format --check .
	tools/run test python -m mypy

benchmark:
	tools/run benchmark python benchmarks/bases.py
	tools/run benchmark python benchmarks/operators.py
	tools/run benchmark python benchmarks/programs.py
	tools/run benchmark python benchmarks/solvers.py
	tools/run benchmark python benchmarks/coupled.py
	tools/run benchmark python benchmarks/cavities.py
	tools/run benchmark python benchmarks/periodic.py
	tools/run benchmark python benchmarks/indicators.py
	tools/run benchmark python benchmarks/adaptivity.py
	tools/run benchmark python benchmarks/small_programs.py
	tools/run benchmark python benchmarks/reading.py

benchmark-quick:
	tools/run benchmark python benchmarks/solvers.py --quick
