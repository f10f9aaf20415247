# shellcheck shell=bash
# The maintainer scripts are written out, since debhelper's would disable memcached's service when
# this package is purged after the way back.

need dpkg-deb dpkg-gencontrol dpkg-shlibdeps
prepare_binary

tree=${work:?}/debian/ebbcache
docs=$tree/usr/share/doc/ebbcache
install_program "$tree/usr" vendor-completions
install_stand_in "$tree/usr"
install -D -m 644 -t "$docs" packaging/deb/copyright
third_party_licences | gzip -9 --no-name >"$docs/LICENSE-THIRD-PARTY.gz"
install_manual "$docs"
gzip -9 --no-name <CHANGELOG.md >"$docs/changelog.gz"

install_units "$tree/usr" packaging/deb
install -D -m 644 -t "$tree/usr/share/ebbcache" packaging/deb/memcached.conf \
    "$tree/usr/lib/systemd/system/memcached.service"
install -D -m 644 -t "$tree/etc" packaging/deb/ebbcache.conf
install -D -m 644 packaging/deb/tmpfiles.conf "$tree/usr/lib/tmpfiles.d/memcached.conf"
install -D -m 644 packaging/deb/lintian-overrides "$tree/usr/share/lintian/overrides/ebbcache"
install -D -m 755 packaging/deb/init "$tree/etc/init.d/memcached"
install -D -m 755 -t "$tree/usr/share/memcached/scripts" \
    packaging/deb/{start-memcached,systemd-memcached-wrapper}
fill_in packaging/deb/postrm "$work/postrm" \
    "DEFAULT_SHA256=$(sha256sum <packaging/deb/memcached.conf | cut --delimiter=' ' --fields=1)"
install -D -m 755 -t "$tree/DEBIAN" packaging/deb/{preinst,postinst,prerm} "$work/postrm"
printf '%s\n' /etc/ebbcache.conf /etc/init.d/memcached >"$tree/DEBIAN/conffiles"

maintainer="${DEBFULLNAME:-The ebbcache contributors} <${DEBEMAIL:-nobody@ebbcache.invalid}>"
fill_in packaging/deb/control "$work/debian/control" \
    "MAINTAINER=$maintainer" "MEMCACHED_VERSION=$(memcached_version)"
debian_version=${version:?}
# A pre-release sorts before its release only with a tilde.
cat >"$work/debian/changelog" <<CHANGELOG
ebbcache (${debian_version//-/\~}-1) unstable; urgency=medium

  * Release ${version:?}. See changelog.gz.

 -- $maintainer  $(date --utc --rfc-email --date="@$SOURCE_DATE_EPOCH")
CHANGELOG
gzip -9 --no-name <"$work/debian/changelog" >"$docs/changelog.Debian.gz"

(
    cd "$tree" || exit
    find usr -type f -print0 | LC_ALL=C sort --zero-terminated | xargs -0 md5sum >DEBIAN/md5sums
    cd "$work" || exit
    dpkg-shlibdeps "$tree"/usr/bin/{ebbcache,ebbctl}
    dpkg-gencontrol -P"$tree"
    dpkg-deb --root-owner-group --build "$tree" made
)
