#!/usr/bin/env bash
# Runs the units under systemd, then the image and the Compose file under Podman, against the sandbox.
# It needs no container registry: one small Debian, made here, is the host and the base image.
#
#   deploy/check/run.sh [units] [containers]
#
# Run it as root, with the development environment's bin folder on PATH. It needs debootstrap,
# systemd-nspawn, iproute2, socat, Podman with netavark, aardvark-dns and catatonit, and podman-compose.
set -euo pipefail
project=$(realpath "$(dirname "$0")/../..")
work=$(mktemp -d)
trap 'rm -rf --one-file-system "$work"' EXIT

debootstrap --variant=minbase \
    --include=ca-certificates,curl,dbus,postgresql,python-is-python3,python3-venv,sudo,systemd-sysv \
    bookworm "$work/debian" >"$work/log" || { tail "$work/log"; exit 1; }
# So that pip trusts whatever proxy this machine trusts.
certificates=/etc/ssl/certs/ca-certificates.crt
cp "$certificates" "$work/debian$certificates"

units() {
    cp -a "$work/debian" "$work/host"
    echo localhost >"$work/host/etc/hostname"
    local nspawn=(systemd-nspawn --quiet --register=no --keep-unit --directory "$work/host"
        --bind-ro "$project:/source")
    "${nspawn[@]}" --pipe --chdir /source --setenv "PIP_CERT=$certificates" sh -c \
        'python3 -m venv /opt/preservation &&
        /opt/preservation/bin/pip install --quiet --constraint requirements.txt ".[postgres]"'
    # This boots it, runs the checks, and powers it off.
    "${nspawn[@]}" --private-network --boot --console=passive \
        'systemd.run="/bin/bash -c '\''bash /source/deploy/check/units.sh >/log 2>&1 && touch /passed'\''"' \
        systemd.wants=multi-user.target >"$work/console" || tail "$work/console"
    cat "$work/host/log"
    test -e "$work/host/passed"
}

containers() (
    export CONTAINERS_STORAGE_CONF=$work/storage.conf
    printf '[storage]\ndriver = "overlay"\ngraphroot = "%s"\nrunroot = "%s"\n' \
        "$work/images" "$work/run" >"$CONTAINERS_STORAGE_CONF"
    cd "$project"
    tar --directory "$work/debian" --create . | podman import --quiet \
        --change ENV=PATH=/usr/sbin:/usr/bin --change "ENV=PIP_CERT=$certificates" - localhost/debian
    local build=(podman build --quiet --pull-never --network host --build-arg BASE=localhost/debian)
    "${build[@]}" --file deploy/Containerfile --tag preservation .
    "${build[@]}" --file deploy/check/postgres.Containerfile --tag postgres:15 deploy/check
    # A network of its own leaves this machine's ports and firewall alone.
    unshare --net bash deploy/check/containers.sh "$work"
)

[ $# -gt 0 ] || set -- units containers
for part in "$@"; do
    case $part in
        units) units ;;
        containers) containers ;;
        *) echo "There is no part $part. Name units or containers." >&2; exit 2 ;;
    esac
done
echo "All passed."
