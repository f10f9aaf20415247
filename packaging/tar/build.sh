# shellcheck shell=bash

prepare_binary

name=ebbcache-${version:?}-$(uname --machine)-linux
tree=${work:?}/$name
install_program "$tree"
install_licences "$tree"
install -D -m 644 -t "$tree/share/ebbcache" packaging/ebbcache.service

# The newest version of a symbol that the binary asks for is the oldest glibc that can load it.
glibc=$(readelf --version-info --wide "$work"/{ebbcache,ebbctl} | sed -n 's/.*Name: GLIBC_\([0-9.]\+\).*/\1/p' |
    sort --version-sort | tail -n 1)
[[ -n $glibc ]] || fail "the binary is not linked against glibc"
fill_in packaging/tar/README "$tree/README" "VERSION=$version" "GLIBC=$glibc"

tar --create --directory="$work" --sort=name --mtime="@$SOURCE_DATE_EPOCH" --owner=0 --group=0 \
    --numeric-owner "$name" | gzip -9 --no-name >"$work/made/$name.tar.gz"
(cd "$work/made" && sha256sum "$name.tar.gz" >"$name.tar.gz.sha256")
echo "$name.tar.gz needs glibc $glibc or later"
