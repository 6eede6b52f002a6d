#!/bin/sh
# An apt hook of setup.sh, which marks the services of new packages as disabled, Open vSwitch's
# aside. Standard input names the package files that apt is about to install.
#
# A Debian package enables and starts its services unless it finds that they were disabled before.
# The marks are made before dpkg runs, and they stay. So they also hold when someone finishes an
# interrupted installation, and at upgrades. `systemctl enable --now` works as usual.
#
# DPKG_ROOT names another root than /, as it does for dpkg.
set -eu
root=${DPKG_ROOT:-}

# deb-systemd-helper keeps a list of the links that enable a unit, and takes a missing link to mean
# that the unit was disabled. The package then replaces this list with the true one. The arguments are
# the directory of the lists, the unit, and dpkg's status of the package.
disable_unit() {
    lists=$root/var/lib/systemd/$1
    mkdir -p "$lists"
    echo "/etc/systemd/disabled-by-chainloom-setup/$2" >"$lists/$2.dsh-also"
    # A package that was removed, but not purged, has left links that would come back to life.
    if [ "$3" = config-files ] && [ -d "$root/etc/systemd" ]; then
        find "$root/etc/systemd" -name "$2" -xtype l -delete
    fi
}

# update-rc.d keeps the links that a script has, and K links alone mean that it is disabled.
disable_init_script() {
    for level in 0 1 2 3 4 5 6; do
        mkdir -p "$root/etc/rc$level.d"
        rm -f "$root/etc/rc$level.d"/[SK][0-9][0-9]"$1"
        ln -s "../init.d/$1" "$root/etc/rc$level.d/K01$1"
    done
}

# Prints the names that follow a pattern in the package's installation script.
names_after() {
    printf '%s\n' "$postinst" | sed -nE "s/^[^#]*$1.*/\1/p"
}

while read -r file; do
    postinst=$(dpkg-deb --info "$file" postinst 2>/dev/null) || true
    case $postinst in *was-enabled* | *update-rc.d*) ;; *) continue ;; esac
    package=$(dpkg-deb --field "$file" Package)
    status=$(dpkg-query --show --showformat '${db:Status-Status}' "$package" 2>/dev/null) || true
    case $package in openvswitch-*) continue ;; esac
    # A package that is only being upgraded keeps its services as they are.
    case $status in "" | not-installed | config-files) ;; *) continue ;; esac

    for unit in $(names_after "--quiet was-enabled '?([^' ;]+)"); do
        disable_unit deb-systemd-helper-enabled "$unit" "$status"
    done
    for unit in $(names_after "--user was-enabled '?([^' ;]+)"); do
        disable_unit deb-systemd-user-helper-enabled "$unit" "$status"
    done
    for script in $(names_after "update-rc.d ([^ ]+) defaults"); do
        # A script that is there, and that the package did not leave behind, is the user's own.
        if [ ! -e "$root/etc/init.d/$script" ] || [ "$status" = config-files ]; then
            disable_init_script "$script"
        fi
    done
done
