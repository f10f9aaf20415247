# shellcheck shell=bash
# Installs what scripts/interop and .ci/run need. Source it from the repository's root.

venv=$PWD/target/venv

as_root() {
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

# Installs those of the named Debian packages that are missing. Their services are not started,
# now or at the next boot.
install_debian_packages() (
    missing=()
    for package in "$@"; do
        status=$(dpkg-query --show --showformat='${db:Status-Status}' "$package" 2>/dev/null || true)
        [[ $status == installed ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    echo "installing ${missing[*]}"

    # Status 101 from this file forbids starting a service. A machine's own policy is left alone.
    policy=/usr/sbin/policy-rc.d
    if [[ ! -e $policy ]]; then
        trap 'as_root rm -f "$policy"' EXIT
        printf '#!/bin/sh\nexit 101\n' | as_root install -m 755 /dev/stdin "$policy"
    fi

    apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq)
    apt+=(-o Acquire::Retries=5 -o DPkg::Lock::Timeout=300)
    # One unreachable source fails the update, though the others may hold all that is needed.
    as_root "${apt[@]}" update || echo "going on with the package lists at hand" >&2
    as_root "${apt[@]}" install --no-install-recommends "${missing[@]}" >/dev/null
    for package in "${missing[@]}"; do
        if [[ -x /etc/init.d/$package ]]; then as_root update-rc.d "$package" disable; fi
    done
)

# Builds $venv, and builds it anew whenever the requirements change.
install_python_packages() {
    local requirements=protocol-tests/clients/requirements.txt
    cmp --silent "$requirements" "$venv/requirements.txt" && return
    # The compiler and headers are for pylibmc, which is built against Debian's SASL library.
    install_debian_packages python3-venv python3-dev gcc libmemcached-dev libsasl2-dev zlib1g-dev
    echo "installing $requirements"
    /usr/bin/python3 -m venv --clear "$venv"
    "$venv/bin/pip" install --quiet --disable-pip-version-check --use-pep517 -r "$requirements"
    cp "$requirements" "$venv/requirements.txt"
}

# Debian has no helm, so conda-forge's goes under target/ unless the machine has its own.
install_helm() {
    PATH=$PATH:$PWD/target/helm/bin
    command -v helm >/dev/null && return
    if ! command -v micromamba >/dev/null; then
        echo "the chart's checks need helm, or micromamba to install it" >&2
        return
    fi
    echo "installing helm"
    micromamba create --quiet --yes --prefix "$PWD/target/helm" --channel conda-forge \
        kubernetes-helm=4
}

# For protocol-tests/volumes.rs, which mounts these file systems.
install_file_system_tools() {
    install_debian_packages bindfs btrfs-progs e2fsprogs xfsprogs util-linux-extra
}

install_trial_tools() {
    install_debian_packages mmdebstrap systemd-container buildah iproute2
}

install_clients() {
    install_debian_packages memcached libmemcached-tools libsasl2-modules perl \
        php-cli php-memcached ruby ruby-dalli default-jdk-headless libspymemcached-java \
        golang-go golang-github-bradfitz-gomemcache-dev nutcracker prometheus chromium \
        systemd groff-base openssl binutils dpkg-dev jq lintian rpm tmux netcat-openbsd
    install_python_packages
    install_helm
}
