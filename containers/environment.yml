# conda env create -f containers/environment.yml, activate it, then scripts/bootstrap.
name: hpc_asfem
channels: [conda-forge]
dependencies:
  - python>=3.11
  - fenics-dolfinx>=0.9,<0.12
  - petsc=*=*real*
  - slepc4py
  - mpich
  - adios2=*=mpi_*
  - adios4dolfinx
  - c-compiler
  - h5py
  - matplotlib-base
  - meshio
  - openpyxl
  - python-dateutil
  - scipy
  - vtk-base
  - pip
  - pip:
      - mmgpy
