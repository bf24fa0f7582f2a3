#!/usr/bin/env bash
# Build the image's root file system without a container engine, and run the tests in it.
#
#   containers/test-in-root.sh DIR [COMMAND...]
#
# Needs root and mmdebstrap. DIR is kept, so a second call only installs the package again.
# COMMAND runs in place of the tests, in a folder that has a copy of them.
set -euo pipefail
if [[ $EUID != 0 || $# == 0 ]] || ! hash mmdebstrap 2>/dev/null; then
    echo "usage, as root and with mmdebstrap installed: $0 DIR [COMMAND...]" >&2
    exit 2
fi
checkout=$(realpath "$(dirname "${BASH_SOURCE[0]}")/..")
root=$(realpath -m "$1")
shift

# The mounts live in a namespace of their own, and go with it.
inside() {
    # shellcheck disable=SC2016
    unshare --mount bash -c 'for each in dev proc sys; do mount --rbind "/$each" "$0/$each"; done
        exec chroot "$0" env -i -C /data HOME=/root LANG=C.UTF-8 PATH=/usr/local/bin:/usr/sbin:/usr/bin \
            OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 "$@"' "$root" "$@"
}

if [[ ! -e $root/etc/debian_version ]]; then
    mmdebstrap --variant=apt trixie "$root"
    cp /etc/hosts /etc/resolv.conf "$root/etc/"
fi
# Behind a site's proxy, pip must trust what this machine trusts.
if [[ -f ${trusted:=${PIP_CERT:-/etc/ssl/certs/ca-certificates.crt}} ]]; then
    cp "$trusted" "$root/etc/host-certificates.crt"
    printf '[global]\ncert = /etc/host-certificates.crt\n' >"$root/etc/pip.conf"
fi
rm -rf "$root"/opt/hpc_asfem "$root"/data/{tests,docs,examples,benchmarks,scripts,containers}
mkdir -p "$root"/opt/hpc_asfem "$root"/data
cp -R "$checkout"/{pyproject.toml,README.md,LICENSE,hpc_asfem,containers} "$root"/opt/hpc_asfem/
cp -R "$checkout"/{pyproject.toml,README.md,LICENSE,tests,docs,examples,benchmarks,scripts,containers} "$root"/data/
inside /opt/hpc_asfem/containers/install-debian.sh --with-tests

if (($#)); then
    inside "$@"
else
    inside bash -ec 'source scripts/mpi-local.sh
        mpirun -n 2 python3 -m pytest -q -x --with-mpi -m mpi
        OMPI_MCA_mpi_yield_when_idle=1 python3 -m pytest -q -n 2 -m "not (mpi or slurm or packaging or writers or slow)"'
fi
