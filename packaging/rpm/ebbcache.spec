# Packs the files that build.sh has laid out. The scriptlets use no macros of a distribution, so
# that any rpmbuild makes the same package.
%global debug_package %{nil}
%global __os_install_post %{nil}
%global _build_id_links none
%global _buildhost localhost
%global use_source_date_epoch_as_buildtime 1
%global clamp_mtime_to_source_date_epoch 1

%global scripts /usr/share/ebbcache
%global check_rollback %{scripts}/check-rollback /etc/sysconfig/ebbcache /etc/sysconfig/memcached || :

# What the service was doing before the transaction.
%global before /run/ebbcache-rpm

# memcached's own scriptlets run after ours, and stop the service or reset it to its preset.
%global remember_service %{expand:
rm -rf %{before}
mkdir -p %{before}
if systemctl --quiet is-enabled memcached.service 2>/dev/null; then touch %{before}/enabled; fi
if [ -d /run/systemd/system ] && systemctl --quiet is-active memcached.service; then
    touch %{before}/active
fi}

%global restore_service %{expand:
if [ -d /run/systemd/system ]; then systemctl daemon-reload || :; fi
if [ -e %{before}/enabled ]; then systemctl --quiet enable memcached.service || :; fi
if [ -e %{before}/active ]; then systemctl restart memcached.service || :; fi
rm -rf %{before}}

Name:           ebbcache
Version:        %{ebbcache_version}
Release:        1
Summary:        Drop-in replacement for memcached
License:        MIT OR Apache-2.0
Provides:       memcached = %{memcached_version}
Provides:       memcached%{?_isa} = %{memcached_version}
Provides:       user(memcached)
Provides:       group(memcached)
Obsoletes:      memcached < 2
# These subpackages require memcached's exact version, so they cannot stay.
Obsoletes:      memcached-selinux < 2
Obsoletes:      memcached-devel < 2
Conflicts:      memcached
Requires(pre):  /usr/sbin/useradd
Requires(posttrans): coreutils grep sed /usr/bin/awk

%description
ebbcache is an in-memory cache that speaks memcached's text, meta and binary
protocols. It frees expired items on time and keeps what is costly to
recompute.

This package takes over memcached's service, user and configuration file.

%install
mkdir -p %{buildroot}
cp -a %{tree}/. %{buildroot}

%pre
getent group memcached >/dev/null || groupadd --system memcached
getent passwd memcached >/dev/null ||
    useradd --system --gid memcached --home-dir / --shell /sbin/nologin memcached
%{remember_service}
if [ "$1" -eq 1 ] && [ -e /usr/bin/memcached ]; then
    touch %{before}/memcached
    cp -p /etc/sysconfig/memcached %{before}/sysconfig || :
fi

%post
if [ "$1" -eq 1 ] && [ ! -e %{before}/memcached ]; then
    systemctl --no-reload preset memcached.service >/dev/null 2>&1 || :
fi

%posttrans
# rpm replaces a file that was never edited, though its user or addresses may differ from ours.
if [ -e %{before}/sysconfig ]; then cp -p %{before}/sysconfig /etc/sysconfig/memcached; fi
if [ -e %{before}/memcached ]; then %{scripts}/with-flags %{scripts}/take-over || :; fi
%{scripts}/check-units || :
%{check_rollback}
if selinuxenabled 2>/dev/null; then
    echo "WARNING: SELinux does not confine ebbcache as it confines memcached. See" \
        "/usr/share/doc/ebbcache/docs/install.md." >&2
fi
if ! cause=$(%{scripts}/with-flags /usr/bin/ebbcache --check 2>&1); then
    echo "$cause" >&2
    echo "Correct the files in /etc/sysconfig and restart the service," \
        "or go back: dnf swap ebbcache memcached" >&2
fi
if [ -d /run/systemd/system ]; then systemctl daemon-reload || :; fi
if %{scripts}/upgrade-in-place; then rm -f %{before}/active; fi
%{restore_service}

%triggerprein -- memcached
%{remember_service}

%preun
if [ "$1" -eq 0 ]; then %{check_rollback}; fi
# On the way back, the name memcached is no longer our link, and the service is to stay.
if [ "$1" -eq 0 ] && [ "$(readlink /usr/bin/memcached)" = ebbcache ]; then
    rm -rf %{before}
    systemctl --quiet --no-reload disable memcached.service 2>/dev/null || :
    if [ -d /run/systemd/system ]; then systemctl stop memcached.service || :; fi
fi

%postun
if [ "$1" -eq 0 ]; then
%{restore_service}
fi

%files
%config(noreplace) /etc/sysconfig/ebbcache
%config(noreplace) /etc/sysconfig/memcached
/usr/bin/ebbcache
/usr/bin/ebbctl
/usr/bin/memcached
/usr/lib/systemd/system/memcached.service
/usr/lib/systemd/system/memcached@.service
/usr/share/bash-completion/completions/ebbcache
/usr/share/bash-completion/completions/ebbctl
/usr/share/ebbcache
/usr/share/fish/vendor_completions.d/ebbcache.fish
/usr/share/fish/vendor_completions.d/ebbctl.fish
/usr/share/zsh/site-functions/_ebbcache
/usr/share/zsh/site-functions/_ebbctl
%doc /usr/share/doc/ebbcache
%doc /usr/share/man/man1/ebbcache.1.gz
%doc /usr/share/man/man1/ebbctl.1.gz
%doc /usr/share/man/man1/memcached.1.gz
%license /usr/share/licenses/ebbcache
