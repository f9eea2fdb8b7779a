# Each target sets up all that it needs: see tools/run.
.PHONY: demo demo-complex test test-complex test-all lint benchmark
.NOTPARALLEL:

PYTEST = env XDG_CACHE_HOME="$(CURDIR)/.cache" python -m pytest -q
ON_RANKS = $(PYTEST) -p no:cacheprovider
# `make test` must stay short. With more ranks than cores each message takes milliseconds, and with
# complex scalars every form is compiled again, so those runs get selections.
ON_TWO = not (test_twins_agree or same_solution or every_family or multigrid or flat_cells)
ON_THREE = other_meshes or curved_cells or boundary_terms or across_ranks or two_groups
COMPLEX = not (same_solution or every_family or iterations_depend or high_degrees or test_trust \
	or test_drop_in or test_eigenmodes or (curved_cells and 3))
COMPLEX_ON_TWO = rectangular or sweep or matched_layer

demo:
	tools/run demo mpiexec -n 2 python demos/mixed_poisson.py
	tools/run demo mpiexec -n 2 python demos/maxwell.py

demo-complex:
	tools/run --complex demo mpiexec -n 2 python demos/maxwell_time_harmonic.py

test:
	tools/run test $(PYTEST) -n 2 -m "not slow"
	tools/run test mpiexec -n 2 $(ON_RANKS) -m "parallel and not slow" -k "$(ON_TWO)"
	tools/run test mpiexec -n 3 $(ON_RANKS) -m "parallel and not slow" -k "$(ON_THREE)"

test-complex:
	tools/run --complex test $(PYTEST) -n 2 -m "complex and not slow" -k "$(COMPLEX)"
	tools/run --complex test mpiexec -n 2 $(ON_RANKS) -m "complex and parallel and not slow" -k "$(COMPLEX_ON_TWO)"

test-all:
	tools/run test $(PYTEST) -n 2
	tools/run test mpiexec -n 2 $(ON_RANKS) -m parallel
	tools/run --complex test $(PYTEST) -n 2 -m complex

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
