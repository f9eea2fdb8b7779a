# DOLFINx from conda-forge, with all that the package and its demos use:
#
#   conda env create -f environment.yml
#   conda activate bernstein-forms
#   pip install .
#
# For complex scalars, change the build of PETSc to `complex*`.
name: bernstein-forms
channels:
  - conda-forge
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - mpich
  # Left alone, the solver may choose the reference LAPACK, which is slow.
  - libblas=*=*openblas
  - h5py
  - matplotlib-base
  - meshio>=5.3.5
  - scikit-rf
  - pip
