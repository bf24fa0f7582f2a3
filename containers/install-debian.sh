#!/usr/bin/env bash
# Install hpc_asfem on Debian 13's DOLFINx 0.9, PETSc and Open MPI. Run as root.
#
#   containers/install-debian.sh [--with-tests]
set -euo pipefail
checkout=$(realpath "$(dirname "${BASH_SOURCE[0]}")/..")

packages=(
    python3-dolfinx python3-dolfinx-real python3-slepc4py-real
    python3-adios4dolfinx python3-adios2-mpi
    python3-meshio python3-vtk9 python3-h5py python3-scipy python3-matplotlib python3-openpyxl
    python3-dateutil python3-rich python3-pip python3-setuptools python3-venv
    openmpi-bin gcc python3-dev
)
if [[ ${1:-} == --with-tests ]]; then
    packages+=(python3-pytest python3-pytest-mpi python3-pytest-xdist python3-hypothesis cmake make)
fi

apt-get update -q
DEBIAN_FRONTEND=noninteractive apt-get install -qy --no-install-recommends "${packages[@]}"
apt-get clean

# Built from a copy, so that the checkout may be read-only and stays clean.
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
cp -R "$checkout"/{pyproject.toml,README.md,LICENSE,hpc_asfem} "$copy"
python3 -m pip install --no-deps --break-system-packages --root-user-action=ignore mmgpy ||
    echo "mmgpy was not installed, so there will be no stretched cells." >&2
python3 -m pip install --no-index --no-deps --no-build-isolation --break-system-packages \
    --root-user-action=ignore "$copy"
(cd / && HPC_ASFEM_CACHE=$copy/cache python3 -m hpc_asfem doctor)
