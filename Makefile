# Each target sets up all that it needs: see tools/run.
.PHONY: demo demo-complex test test-complex test-all lint benchmark
.NOTPARALLEL:

PYTEST = env XDG_CACHE_HOME="$(CURDIR)/.cache" python -m pytest -q
ON_RANKS = $(PYTEST) -p no:cacheprovider
# `make test` must stay short. With more ranks than cores each message takes milliseconds, and with
# complex scalars every form is compiled again, so those runs get selections.
ON_TWO = not (test_twins_agree or same_solution or every_family or multigrid or flat_cells \
	or all_copies or units_do_not_matter or iterations_depend or materials_holes or curved_cells)
ON_THREE = boundary_terms or subdomains or across_ranks or two_groups
COMPLEX = matched_layer or sweep or symmetry or (eddy and 2-18) or boundary_terms or rectangular \
	or each_function or time_harmonic or test_boundary
COMPLEX_ON_TWO = rectangular or sweep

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
