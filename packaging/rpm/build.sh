# shellcheck shell=bash

need rpmbuild
prepare_binary

tree=${work:?}/tree
install_program "$tree/usr"
install_stand_in "$tree/usr"
install_licences "$tree/usr/share/licenses/ebbcache"
install_manual "$tree/usr/share/doc/ebbcache" CHANGELOG.md
install -D -m 644 packaging/rpm/sysconfig "$tree/etc/sysconfig/memcached"
install -D -m 644 packaging/rpm/ebbcache.sysconfig "$tree/etc/sysconfig/ebbcache"
install -D -m 755 -t "$tree/usr/share/ebbcache" packaging/rpm/with-flags
install -D -m 644 -t "$tree/usr/share/ebbcache" packaging/rpm/flags.awk
install_units "$tree/usr" packaging/rpm

# A pre-release sorts before its release only with a tilde.
: "${version:?}"
rpmbuild -bb --quiet packaging/rpm/ebbcache.spec \
    --define "_topdir $work/rpm" --define "_rpmdir $work/made" \
    --define "_build_name_fmt %%{NAME}-%%{VERSION}-%%{RELEASE}.%%{ARCH}.rpm" \
    --define "tree $tree" --define "ebbcache_version ${version//-/\~}" \
    --define "memcached_version $(memcached_version)"
