#!/bin/sh
# Installs what a purpose needs: system packages through apt, and Chainloom into .venv.
# What is there already is left alone, so a second run takes a moment. No package is removed, and
# no service is started or enabled but Open vSwitch's.
#
#   deploy/setup.sh [run|cluster|lint|bench|test|kernel|test-all]
#
# PYTHON names the interpreter for a new .venv, and COMMAND_PATH the folders in which to look for
# commands that are there already. Messages go to standard error.
set -eu
cd "$(dirname "$0")/.."
exec >&2

# PACKAGE:COMMAND needs the package only on a machine that lacks the command.
LAB="mininet:mnexec openvswitch-switch:ovs-vswitchd iproute2:tc ethtool:ethtool nftables:nft
    iputils-ping:ping net-tools:ifconfig iperf:iperf procps:ps"
ETCD="etcd-server:etcd"
TRAFFIC="curl:curl iperf3:iperf3 tcpdump:tcpdump conntrack:conntrack"
CONTAINERS="podman:podman runc:runc busybox-static:busybox"
TEST="$LAB $ETCD $TRAFFIC $CONTAINERS openssl:openssl haproxy:haproxy traceroute:traceroute"
KERNEL="$LAB $TRAFFIC $CONTAINERS haproxy:haproxy qemu-system-x86:qemu-system-x86_64 kmod:depmod
    cpio:cpio xz-utils:xz"
TEST_ALL="$TEST $KERNEL git:git prometheus:prometheus sqlite3:sqlite3 systemd:systemd-analyze
    bind9-dnsutils:dig dnsmasq-base:dnsmasq debootstrap:debootstrap iptables:iptables"

# The lab runs under sudo, which does not search a user's own PATH.
: "${COMMAND_PATH:=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin}"

say() { printf 'setup: %s\n' "$*"; }
fail() { say "$*"; exit 1; }

as_root() {
    if [ "$(id -u)" -eq 0 ]; then
        "$@"
    elif command -v sudo >/dev/null; then
        sudo "$@"
    else
        fail "this needs root, and sudo is not installed: $*"
    fi
}

apt_is_fresh=false
refresh_apt() {
    $apt_is_fresh && return
    # One unreachable source is no reason to stop: the install says so if it matters.
    as_root apt-get update -qq || say "apt-get update failed; going on with the old lists"
    apt_is_fresh=true
}

find_command() (
    PATH=$COMMAND_PATH
    command -v "$1"
)

is_present() {
    package=${1%:*} program=${1#*:}
    case $(dpkg-query --show --showformat '${db:Status-Status}' "$package" 2>/dev/null) in
    installed) true ;;
    unpacked | half-*) false ;; # an installation was interrupted, so the command may not work
    *) [ "$program" != "$1" ] && find_command "$program" >/dev/null ;;
    esac
}

# shellcheck disable=SC2086
install_packages() {
    missing=$(for need; do is_present "$need" || echo "${need%:*}"; done | sort -u | xargs)
    [ -n "$missing" ] || return 0
    if ! command -v apt-get >/dev/null; then
        say "this is not Debian or Ubuntu, so make sure that you have the equivalents of: $missing"
        return
    fi
    say "installing $missing"
    refresh_apt
    # Mininet recommends a test controller, which would take the OpenFlow port.
    set -- --no-install-recommends $missing
    removed=$(apt-get install --simulate "$@" | awk '/^(Remv|Purg) / { print $2 }' | xargs)
    if [ -n "$removed" ]; then
        say "nothing was installed, because apt would have to remove: $removed"
        fail "remove those yourself, or install what conflicts with them in another way"
    fi
    # Ubuntu's needrestart would restart the user's services after a library's upgrade.
    # shellcheck disable=SC2016
    as_root env DEBIAN_FRONTEND=noninteractive NEEDRESTART_SUSPEND=1 CHECKOUT="$PWD" \
        apt-get install -qq --yes --no-remove -o DPkg::Lock::Timeout=300 \
        -o 'DPkg::Pre-Install-Pkgs::="$CHECKOUT/deploy/disable-services.sh"' "$@"
}

install_browser() {
    find_command chromedriver >/dev/null && return
    if ! grep -qsx 'ID=ubuntu' /etc/os-release; then
        # Chromium needs a session bus. apt's own choice would bring the system bus, a service.
        install_packages chromium:chromium chromium-driver dbus-x11:dbus-daemon
    elif find_command snap >/dev/null; then
        install_packages chromium-browser chromium-chromedriver
    else
        say "the page's tests will lack a browser: Ubuntu's Chromium needs the service snapd"
    fi
}

# The tests need a static BusyBox. Most Debian machines have the dynamic one, whose package
# conflicts with busybox-static, so there the static one is only unpacked, into .venv/bin.
unpack_static_busybox() {
    [ ! -e .venv/bin/busybox ] || return 0
    command -v apt-get >/dev/null && ldd "$(find_command busybox)" >/dev/null 2>&1 || return 0
    say "unpacking busybox-static into .venv/bin"
    refresh_apt
    work=$(mktemp -d)
    (cd "$work" && apt-get download -qq busybox-static && dpkg-deb --extract ./*.deb .)
    find "$work" -path '*/bin/busybox' -type f -exec cp {} .venv/bin/busybox ';'
    rm -rf "$work"
}

# Prints the first interpreter that is new enough. Ryu, which is optional, needs 3.11 exactly.
find_python() {
    for candidate in ${PYTHON:-python3.11 python3 python3.14 python3.13 python3.12}; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    return 1
}

create_environment() {
    .venv/bin/python -c 'import importlib.util as u; exit(not u.find_spec("pip"))' 2>/dev/null &&
        return
    if [ -n "${PYTHON:-}" ]; then
        find_python >/dev/null || fail "PYTHON=$PYTHON is not Python 3.11 or later"
    fi
    find_python >/dev/null || install_packages python3
    # Ubuntu 22.04's python3 is 3.10, but it packages 3.11 too.
    find_python >/dev/null || install_packages python3.11 || true
    python=$(find_python) ||
        fail "Chainloom needs Python 3.11 or later: install one, and name it in PYTHON"
    if ! "$python" -c 'import ensurepip' 2>/dev/null; then
        install_packages "$("$python" -c 'import sys; print("python%d.%d-venv" % sys.version_info[:2])')"
    fi
    say "creating .venv with $("$python" --version)"
    "$python" -m venv --clear .venv
}

# Root writes no bytecode here, so without this each process would compile what it imports. pip
# would use one core, and compile the libraries' own tests too. Python reports a bad file on import.
compile() {
    .venv/bin/python -m compileall -qq -j 0 -x 'site-packages/.*/tests/' "$@" || true
}

# Installs the project with an extra, or with none. A stamp records from which pyproject.toml.
install_project() {
    create_environment
    for stamp in ".venv/installed${1:+-$1}" .venv/installed-dev; do
        cmp -s pyproject.toml "$stamp" && return
    done
    say "installing Chainloom${1:+[$1]} into .venv"
    .venv/bin/python -m pip install --quiet --disable-pip-version-check --no-compile \
        --editable ".${1:+[$1]}"
    compile .venv/lib &
    cp pyproject.toml ".venv/installed${1:+-$1}"
}

# shellcheck disable=SC2086
case ${1:-run} in
run)
    install_packages $LAB
    install_project ""
    ;;
cluster)
    install_packages $LAB $ETCD
    install_project etcd
    ;;
lint)
    install_project dev
    ;;
bench)
    install_packages $LAB $ETCD iperf3:iperf3
    install_project dev
    ;;
test)
    install_packages $TEST
    install_browser
    install_project dev
    unpack_static_busybox
    ;;
kernel)
    install_packages $KERNEL
    install_project dev
    unpack_static_busybox
    ;;
test-all)
    install_packages $TEST_ALL
    install_browser
    install_project dev
    unpack_static_busybox
    deploy/install-ryu.sh || say "going on without Ryu, so its tests are skipped; with CI=true they fail"
    ;;
*)
    say "usage: deploy/setup.sh [run|cluster|lint|bench|test|kernel|test-all]"
    exit 2
    ;;
esac
compile chainloom controller placement benchmarks
wait
